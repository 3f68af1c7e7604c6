"""Single cells: their sums by perturbation, lane and guide, and what those show."""
