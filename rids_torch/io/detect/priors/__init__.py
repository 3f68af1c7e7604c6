"""Detect the layout of an edge list: a prior, a gold standard or a ranking."""
