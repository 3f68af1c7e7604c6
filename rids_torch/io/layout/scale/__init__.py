"""Detect whether the values are counts, linear intensities, logarithms or log fold changes."""
