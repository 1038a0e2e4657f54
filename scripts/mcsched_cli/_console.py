"""Results go to standard output; notices and progress go to standard error."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from mcsched_env import Scenario

_SECONDS_BETWEEN_LINES = 5


def notice(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], *, words: bool = False
) -> None:
    """Cells are plain text. Numbers are never cut short; a table of `words` may wrap."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for place, title in enumerate(header):
        table.add_column(Text(title), justify="left" if words or place == 0 else "right")
    for row in rows:
        table.add_row(*(Text("".join(c if c.isprintable() else " " for c in cell)) for cell in row))
    console = Console(width=None if words and sys.stdout.isatty() else 400, highlight=False)
    console.print(table)
    console.print()


def says_when_compiling() -> AbstractContextManager[None]:
    from mcsched_env._core.jit import on_compile

    return on_compile(
        lambda: notice("Compiling kernels; the built-in ones are cached for later runs.")
    )


def only_json(wanted: bool) -> AbstractContextManager[object]:
    """Keep standard output for the JSON, even if a user's policy prints."""
    return redirect_stdout(sys.stderr) if wanted else nullcontext()


def describe(scenario: "Scenario") -> str:
    """A line on a scenario and its load. It warns of an overload."""
    from mcsched_env.theory import load

    value = load(scenario)
    if value >= 1 - 1e-9:
        fate = (
            "packets must be dropped"
            if scenario.drops_packets
            else "no policy is stable in the long run"
        )
        notice(f"Warning: the load is {value:.3f}, so {fate}; --load 0.9 scales the arrivals down.")
    return f"{scenario.name}: {scenario.users} users, {scenario.servers} servers, load {value:.3f}"


@contextmanager
def progress(title: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share done: a bar on a terminal, rare lines elsewhere."""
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
