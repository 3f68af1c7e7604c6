"""``--gene-sets``: named sets of genes, in whatever layout a file has them."""
