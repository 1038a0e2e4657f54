from typing import Annotated, Any

import typer

from mcsched_cli._options import (
    POLICIES_HELP,
    JsonFlag,
    LoadFlag,
    OutFlag,
    SizeFlag,
    check_output,
    output_folder,
    split,
)


def compare(
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="By default bursty; see `mcsched list`.")
    ] = None,
    n: SizeFlag = None,
    load: LoadFlag = None,
    policies: Annotated[str | None, typer.Option(help=POLICIES_HELP)] = None,
    slots: Annotated[float | None, typer.Option(help="Slots to measure; by default 1e6.")] = None,
    seed: Annotated[int | None, typer.Option(help="Which sample path; by default 0.")] = None,
    threshold: Annotated[
        int, typer.Option(min=0, max=1023, help="The b of the table's P(W > b).")
    ] = 2,
    suite: Annotated[str | None, typer.Option(help="Run a frozen benchmark suite: v1.")] = None,
    as_json: JsonFlag = False,
    out: OutFlag = None,
) -> None:
    """Compare policies with Hybrid, on one sample path."""
    import mcsched
    from mcsched import _comparison
    from mcsched._suite import leaderboard
    from mcsched_cli._console import notice, only_json, says_when_compiling
    from mcsched_env import make_scenario

    names = None if policies is None else split("--policies", policies, str)
    files = (_comparison if suite is None else leaderboard).FILES
    if suite is not None and any(flag is not None for flag in (scenario, n, load, slots, seed)):
        raise ValueError(
            "--suite fixes --scenario, --n, --load, --slots and --seed; leave them out"
        )
    check_output(out, files)
    report: Any
    with says_when_compiling(), only_json(as_json):
        if suite is not None:
            report = mcsched.score(names, suite)
            stem, parts = f"suite-{report.suite}", [report]
        else:
            model = make_scenario("bursty" if scenario is None else scenario, n, load=load)
            slots, seed = 1e6 if slots is None else slots, seed or 0
            print(_comparison.heading(model, slots, seed))
            report = mcsched.compare(names, model, slots=slots, seed=seed, threshold=threshold)
            stem, parts = "compare", report._tables()
    print(report.to_json().rstrip() if as_json else "\n".join(map(str, parts)))
    folder = report.save(output_folder(out, stem))
    (notice if as_json else print)(f"Saved in {folder}: {', '.join(files)}")
