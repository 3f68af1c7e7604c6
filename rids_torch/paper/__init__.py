"""The method of the RIDS paper: its preprocessing, its exact solvers and its recovery theory."""
