"""One module for each command: its flags, and little else."""
