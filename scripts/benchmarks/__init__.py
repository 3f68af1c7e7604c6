"""The parts of the three benchmark commands."""
