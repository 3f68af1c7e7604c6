"""Response functions, the network module, the loss, the dynamics and the simulator."""
