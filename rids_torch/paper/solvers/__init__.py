"""Exact solvers of the paper's convex programs, one algorithm a file."""
