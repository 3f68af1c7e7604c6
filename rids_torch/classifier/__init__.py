"""The edge classifier, which turns features into the probability of each edge."""
