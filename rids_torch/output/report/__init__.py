"""One self-contained HTML page about a run. Python gathers the numbers; the scripts in ``assets`` draw them."""
