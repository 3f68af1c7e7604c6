"""What is known from elsewhere. Each kind has a method ``update``, which takes a ``Ranking`` and returns one."""
