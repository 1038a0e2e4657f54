"""Evaluate several policies at once, on all cores."""

import dataclasses
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mcsched_cli._console import progress
from mcsched_cli._policies import Choice
from mcsched_env import Result, Scenario, evaluate
from mcsched_env._evaluation.run import cores, is_compiled


@dataclass(frozen=True)
class Job:
    choice: Choice
    scenario: Scenario
    slots: int
    seed: int

    def run(self, policy: Any = None, **options: Any) -> Result:
        policy = self.choice.make(self.scenario) if policy is None else policy
        result = evaluate(policy, self.scenario, self.slots, self.seed, **options)
        return dataclasses.replace(result, policy=self.choice.label)


def run_all(jobs: Sequence[Job]) -> list[Result]:
    """Compiled policies release the interpreter, and run in threads. Others run here, in turn."""
    policies = [job.choice.make(job.scenario) for job in jobs]
    done, failed = [0.0] * len(jobs), threading.Event()
    with progress("Simulating") as show, ThreadPoolExecutor(cores()) as pool:

        def run(index: int) -> Result:
            def report(share: float) -> None:
                if failed.is_set():
                    raise _Abandoned
                done[index] = share
                show(sum(done) / len(done))

            try:
                return jobs[index].run(policies[index], progress=report)
            except Exception:
                failed.set()
                raise

        futures = {
            k: pool.submit(run, k) for k, policy in enumerate(policies) if is_compiled(policy)
        }
        with suppress(_Abandoned):
            results = {k: run(k) for k in range(len(jobs)) if k not in futures}
        for future in futures.values():
            with suppress(_Abandoned):  # the failure that caused it is raised in its place
                future.result()
    return [futures[k].result() if k in futures else results[k] for k in range(len(jobs))]


class _Abandoned(Exception):
    """Another job has failed."""
