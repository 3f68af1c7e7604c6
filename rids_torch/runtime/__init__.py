"""The machinery around a fit: processes, threads, memory, checkpoints and progress."""
