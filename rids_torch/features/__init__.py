"""What speaks for an edge: noise, responses to perturbations, and regression."""
