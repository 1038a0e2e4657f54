"""Experiments from Python: compare and score policies, find their limits, sweep, redo the paper.

A policy is a name, an agent's folder, "file.py:Name", a policy object, or a function of
`scenario` that makes one. Give one, a list of them, or a dict from labels to them. Each function
returns a report that prints as a table, and has `to_frame()`, `plot()` and `save(folder)`.
"""

from mcsched._capacities import Capacities, capacity
from mcsched._comparison import Comparison, compare
from mcsched._paper.rate_functions import RateFunctions, reproduce_tails
from mcsched._paper.reproduction import Reproduction, reproduce
from mcsched._suite.leaderboard import Leaderboard
from mcsched._suite.scoring import score
from mcsched._sweep.sweep import Sweep, sweep
from mcsched._tails import Tails, tail

__all__ = [
    "Capacities",
    "Comparison",
    "Leaderboard",
    "RateFunctions",
    "Reproduction",
    "Sweep",
    "Tails",
    "capacity",
    "compare",
    "reproduce",
    "reproduce_tails",
    "score",
    "sweep",
    "tail",
]
