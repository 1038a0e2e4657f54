"""From what a user names to policies, and running those: here, in processes, or on a cluster."""
