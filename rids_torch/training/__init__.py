"""Training of A, b and τ: gene by gene on measured levels, then all genes together on solved steady states."""
