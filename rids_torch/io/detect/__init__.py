"""Propose what the user did not say. Every guess of the reader is made here, and recorded in a note."""
