"""Learn from a network of known edges: test it on the study, and extend its regulons."""
