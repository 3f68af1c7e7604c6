"""Read a study, and the lists that go with it, from files or from tables in memory."""
