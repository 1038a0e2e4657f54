"""Experiments from Python: compare policies, score them on a suite, sweep a grid, redo the paper.

A policy is a name, an agent's folder, "file.py:Name", a policy object, or a function of
`scenario` that makes one. Give one, a list of them, or a dict from labels to them. Each function
returns a report that prints as a table, and has `to_frame()`, `plot()` and `save(folder)`.
"""

from mcsched._comparison import Comparison, compare
from mcsched._paper.reproduction import Reproduction, reproduce
from mcsched._suite.leaderboard import Leaderboard
from mcsched._suite.scoring import score
from mcsched._sweep.sweep import Sweep, sweep

__all__ = [
    "Comparison",
    "Leaderboard",
    "Reproduction",
    "Sweep",
    "compare",
    "reproduce",
    "score",
    "sweep",
]
