"""Notices and progress. They go to standard error, so that standard output holds only results."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from mcsched_env import Scenario
from mcsched_env._harness import least_load
from mcsched_env.theory import load

_SECONDS_BETWEEN_LINES = 5


def notice(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def warn_if_overloaded(scenario: Scenario) -> None:
    value = load(scenario)
    if value >= 1 - 1e-9:
        fate = (
            "packets must be dropped"
            if scenario.drops_packets
            else "no policy is stable in the long run"
        )
        if scenario.report_delay and least_load(scenario) < 1 - 1e-9:
            fate = "a policy keeps up only if it guesses the links better than their last report"
        notice(f"Warning: the load is {value:.3f}, so {fate}; --load 0.9 scales the arrivals down.")


def describe(scenario: Scenario, played: Scenario | None = None) -> str:
    """`played` is the part of its traces that a run covers."""
    head = f"{scenario.name}: {scenario.users} users, {scenario.servers} servers"
    if played is None or played == scenario:
        return f"{head}, load {load(scenario):.3f}"
    return f"{head}, load {load(played):.3f} as played ({load(scenario):.3f} on the whole trace)"


@contextmanager
def progress_bar(title: str, shown: bool) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share done: a bar on a terminal, rare lines elsewhere."""
    if not shown:
        yield lambda _: None
        return
    if sys.stderr.isatty():
        columns = TextColumn(title), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        with Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task(title, total=1)
            yield lambda done: bar.update(task, completed=done)
        return
    last = time.monotonic()

    def line(done: float) -> None:
        nonlocal last
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            notice(f"{title}: {done:.0%}")

    yield line
