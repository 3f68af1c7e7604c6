"""Text files: their compression, encoding and dialect, and the formats that are written as text."""
