"""Run jobs in local processes, and yield each outcome as it comes."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from types import ModuleType
from typing import Any

from mcsched._running.jobs import Job, by_path, run_here
from mcsched._running.policies import Custom
from mcsched_env import Result, __version__, evaluate
from mcsched_env._harness import cores
from mcsched_env._support import explained

Outcomes = Generator[tuple[str, Result | str], None, None]
CRASHED = "its process died, by a crash in the policy or for lack of memory"


def attempt(job: Job, version: str) -> Result | str:
    if version != __version__:
        return f"a worker has mcsched-env {__version__}; install {version} there"
    try:
        return job.run()
    except (Exception, SystemExit) as error:
        return explained(error)


def _attempt_all(jobs: Mapping[str, Job]) -> dict[str, Result | str]:
    if len(jobs) == 1:
        return {key: attempt(job, __version__) for key, job in jobs.items()}
    found: dict[str, Result | Exception] = {}
    run_here(jobs, found.__setitem__, lambda _: None)
    return {key: explained(o) if isinstance(o, Exception) else o for key, o in found.items()}


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to its parent, and ends when the parent does, however that ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        parent: Any = multiprocessing.parent_process()
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _compile_once(jobs: Mapping[str, Job]) -> None:
    """Here, rather than in every worker. Errors are left for the cells to report."""
    for job in {
        job.choice.identity: job for job in jobs.values() if not isinstance(job.choice, Custom)
    }.values():
        with contextlib.suppress(ValueError):
            evaluate(job.choice.make(job.scenario), job.scenario, 1, warmup=0)


@contextlib.contextmanager
def _hiding_the_script() -> Iterator[None]:
    """A new process would first run the caller's script again. Workers need nothing from it."""
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def on_this_machine(jobs: Mapping[str, Job], processes: int | None) -> Outcomes:
    """Each process is a pool of its own, so that a crash takes no other job with it.

    Unless `processes` limits the cores, shipped policies on one path go together and share it.
    """
    _compile_once(jobs)

    def new_pool() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _follow_parent)

    ours = {k: job for k, job in jobs.items() if not (processes or isinstance(job.choice, Custom))}
    groups = {keys[0]: keys for keys in by_path(ours)}
    waiting = [
        groups.get(key, [key]) for key in reversed(list(jobs)) if key in groups or key not in ours
    ]
    idle = [new_pool() for _ in range(min(processes or cores(), len(waiting)))]
    running: dict[Future[dict[str, Result | str]], tuple[list[str], ProcessPoolExecutor]] = {}
    others = set(multiprocessing.active_children())
    try:
        while waiting or running:
            while waiting and idle:
                keys, pool = waiting.pop(), idle.pop()
                with _hiding_the_script():
                    running[pool.submit(_attempt_all, {key: jobs[key] for key in keys})] = (
                        keys,
                        pool,
                    )
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                keys, pool = running.pop(future)
                crashed = isinstance(future.exception(), BrokenProcessPool)
                idle.append(new_pool() if crashed else pool)
                yield from (dict.fromkeys(keys, CRASHED) if crashed else future.result()).items()
    finally:
        if running:  # interrupted, in a session that goes on
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
        for pool in idle:
            pool.shutdown()
