"""What `mcsched_agents.sb3` offers. Everything here imports torch."""
