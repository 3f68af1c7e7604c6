"""Detect which names the genes go by, and which features are not genes."""
