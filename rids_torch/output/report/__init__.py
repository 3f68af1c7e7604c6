"""The self-contained HTML report of a run. Python gathers the numbers; the scripts in ``assets`` draw them."""
