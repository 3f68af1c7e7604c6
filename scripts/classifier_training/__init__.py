"""The training examples and the training loop of the edge classifier."""
