"""Files and frames into one validated container, and preprocessing."""
