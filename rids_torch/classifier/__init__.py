"""From the evidence, how likely each edge is."""
