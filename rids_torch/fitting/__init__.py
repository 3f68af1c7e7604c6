"""``rt.fit``: read and check the inputs, run the preset's method, then check, score and save its output."""
