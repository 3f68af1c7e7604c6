"""Read files into labelled tables and matrices, and write text to files."""
