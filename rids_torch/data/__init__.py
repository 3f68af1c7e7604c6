"""Tables into one checked ``Dataset``, with a note for every decision."""
