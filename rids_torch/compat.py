"""Names from earlier releases that keep working, each with the name that it has now.

Release 2 called the edge classifier the judge. The key ``input.judge`` of ``run.json`` keeps that word too.
"""

CLASSES = {"Judge": "EdgeClassifier"}
OPTIONS = {"judge": "classifier"}  # keywords of ``fit``, flags of ``rids fit`` and keys of a config file
