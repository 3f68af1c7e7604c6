"""One algorithm a file, on one problem type and one result type."""
