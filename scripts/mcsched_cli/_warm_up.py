"""Numba compiles on one core. A second process can meanwhile cache what a run will need last."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from mcsched_env import evaluate, theory
from mcsched_env._harness import cores, on_compile


@contextmanager
def compiling_beside(wanted: bool) -> Iterator[None]:
    """If the block must compile policies, the slot loop and the bound are compiled beside them."""

    def start() -> None:
        with suppress(OSError):  # this process then compiles all
            command, quiet = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
            process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
            stack.enter_context(process)
            stack.callback(process.kill)

    with ExitStack() as stack:
        if wanted and cores() > 1:
            stack.enter_context(on_compile(start))
        yield


if __name__ == "__main__":
    evaluate(lambda _: list(range(10)), "bursty", 100, warmup=0)
    theory.hindsight("bursty", 100)
