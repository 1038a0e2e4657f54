"""Learned schedulers: load one, or train one. `mcsched_agents.sb3` serves stable-baselines3."""

from mcsched_agents._store import agent_names, load
from mcsched_agents._training.loop import train

__all__ = ["agent_names", "load", "train"]
