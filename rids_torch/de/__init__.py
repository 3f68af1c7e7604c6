"""Differential expression: what each perturbation did to each gene. The package has no other model of noise.

Start at ``estimate.estimate_effects``. Counts get a negative binomial GLM with a quasi-likelihood test, as in edgeR,
and other values a linear model with a moderated t-test, as in limma. ``tables.effect_tables`` adds the q-values.
"""
