"""What each perturbation did to each gene: the one noise model of the package."""
