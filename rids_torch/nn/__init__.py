"""The PyTorch toolkit: the network module, response functions, loss, optimiser and dynamics."""
