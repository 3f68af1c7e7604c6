"""Detect the layout of a list of regulators, or of an edge list: a prior, a gold standard or a ranking."""
