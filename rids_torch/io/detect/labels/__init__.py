"""Parse perturbation labels into genes, controls and modes."""
