"""Sparse Bayesian regression of each gene on its candidate regulators, with a spike-and-slab prior."""
