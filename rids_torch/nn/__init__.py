"""Response functions, the network module, the loss and the dynamics."""
