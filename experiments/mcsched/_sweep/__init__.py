"""A grid of runs, and the folder in which it is stored."""
