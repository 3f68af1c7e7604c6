"""From a data set and settings to a fitted network: the estimators, and the machinery that runs them."""
