"""Detect how a table is laid out: wide, long, a file for each sample, or the results of a test."""
