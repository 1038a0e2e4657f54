from pathlib import Path
from typing import Annotated

import typer

from mcsched_cli._options import ClusterFlag, JobsFlag, SeedFlag


def reproduce(
    full: Annotated[bool, typer.Option("--full", help="The paper's 1e7 slots a point.")] = False,
    slots: Annotated[float | None, typer.Option(help="Slots a point; by default 1e6.")] = None,
    seed: SeedFlag = 0,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Run again with the same folder to resume.")
    ] = Path("results/reproduce"),
    cluster: ClusterFlag = None,
    jobs: JobsFlag = None,
) -> None:
    """Make the paper's three figures, and test its empirical claims."""
    import mcsched
    from mcsched_cli._console import says_when_compiling

    with says_when_compiling():
        print(
            mcsched.reproduce(
                full=full, slots=slots, seed=seed, out=out, cluster=cluster, jobs=jobs
            )
        )
    print(f"\nSaved in {out}: figures/, claims.md, sweep.csv, cells/")
