"""The cells of a sweep: each is stored as soon as it is done, under a digest of its settings."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mcsched_cli._console import notice, progress
from mcsched_cli._executors import on_cluster, on_this_machine
from mcsched_cli._running import Job
from mcsched_env import Result, load_results
from mcsched_env._files import to_json, write_atomically
from mcsched_env._scenario.scenario import fingerprint

_REVISION = 1  # raise it with any fix that changes a result, so that older cells are not reused


def _key(job: Job) -> str:
    settings = [
        _REVISION,
        fingerprint(job.scenario),
        job.choice.identity,
        job.slots,
        job.seed,
    ]
    return hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:24]


def run_cells(
    jobs: Sequence[Job], folder: Path, cluster: str | None, processes: int | None
) -> list[Result | str]:
    """Each job's result, or why it failed. Only what the folder lacks is run."""
    keys, cells = [_key(job) for job in jobs], folder / "cells"
    found: dict[str, Result | str] = {}
    for key in dict.fromkeys(keys):
        if (cells / f"{key}.json").exists():
            try:
                (found[key],) = load_results(cells / f"{key}.json")
            except ValueError as error:
                notice(f"Running a damaged cell again: {error}")
    missing = {key: job for key, job in zip(keys, jobs, strict=True) if key not in found}
    notice(
        f"{len(found) + len(missing)} cells: {len(found)} already stored, {len(missing)} to run."
    )
    # Largest first, so that no core is left with a long one at the end.
    work = {
        key: job.slots * (job.scenario.users + job.scenario.servers) for key, job in missing.items()
    }
    missing = {key: missing[key] for key in sorted(missing, key=lambda key: -work[key])}
    done, in_all = 0, sum(work.values())
    if missing:
        with progress("Running cells") as show:
            for key, outcome in (
                on_cluster(missing, cluster) if cluster else on_this_machine(missing, processes)
            ):
                found[key], job = outcome, missing[key]
                if isinstance(outcome, Result):
                    write_atomically(cells / f"{key}.json", to_json(outcome.to_dict()))
                else:
                    notice(
                        f"Failed: {job.choice.label} on {job.scenario.name}, n = "
                        f"{job.scenario.users}, seed {job.seed}: {outcome}"
                    )
                done += work[key]
                show(done / in_all)
    # Two names for the same weights share a cell.
    outcomes = [found[key] for key in keys]
    return [
        replace(o, policy=job.choice.label) if isinstance(o, Result) else o
        for o, job in zip(outcomes, jobs, strict=True)
    ]


def refuse_failures(outcomes: Sequence[Result | str]) -> list[Result]:
    results = [outcome for outcome in outcomes if isinstance(outcome, Result)]
    if len(results) < len(outcomes):
        raise ValueError(
            f"{len(outcomes) - len(results)} of {len(outcomes)} cells failed, as listed above; "
            "the others are stored, and the same command tries only these again"
        )
    return results
