"""The features that speak for or against each edge, one source a file. ``classifier/feature_table.py`` lists them."""
