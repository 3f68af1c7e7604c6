"""Bytes into labelled tables and matrices, and text back into files."""
