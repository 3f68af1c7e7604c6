"""Read what is known from elsewhere: gene maps, priors, gene sets and lists of genes."""
