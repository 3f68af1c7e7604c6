"""Uses of a fitted model: ranked edges, predictions, suggested experiments, checks and metrics."""
