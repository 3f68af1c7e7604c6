"""Build the sample sheet from annotations and designs, and check it against the expression values."""
