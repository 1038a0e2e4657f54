from pathlib import Path
from typing import Annotated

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
    slots: Annotated[
        float | None,
        typer.Option(help="Slots to measure; by default 1e6. With --precision the most, 1e8."),
    ] = None,
    precision: Annotated[
        float | None,
        typer.Option(help="Play until each 95% margin is this share of its figure, such as 0.02."),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Which sample path; by default 0.")] = None,
    threshold: Annotated[
        int, typer.Option(min=0, max=1023, help="The b of the table's P(W > b).")
    ] = 2,
    hindsight: Annotated[
        bool | None,
        typer.Option(
            "--hindsight/--no-hindsight", help="The hindsight bound; by default where it is quick."
        ),
    ] = None,
    suite: Annotated[
        str | None, typer.Option(help="Run a frozen benchmark suite: v1, v2 or v2-one-size.")
    ] = None,
    cases: Annotated[
        str | None, typer.Option(help="Only these cases of the suite, such as near-far,bursty-10.")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="A twentieth of the suite's slots; not citable.")
    ] = False,
    as_json: JsonFlag = False,
    out: OutFlag = None,
) -> None:
    """Compare policies with Hybrid, on one sample path or through a suite."""
    import mcsched
    from mcsched._comparison import FILES, heading
    from mcsched_cli._console import notice, only_json, says_when_compiling
    from mcsched_cli._warm_up import compiling_beside
    from mcsched_env import make_scenario

    names = None if policies is None else split("--policies", policies, str)
    if suite is not None:
        if any(flag is not None for flag in (scenario, n, load, slots, precision, seed)):
            raise ValueError(
                "--suite fixes --scenario, --n, --load, --slots, --precision and --seed; leave "
                "them out"
            )
        _score(
            names,
            suite,
            None if cases is None else split("--cases", cases, str),
            quick,
            hindsight,
            as_json,
            out,
        )
        return
    if cases is not None or quick:
        raise ValueError("--cases and --quick belong to a suite; add --suite v2")
    check_output(out, FILES)
    with says_when_compiling(), compiling_beside(names is None), only_json(as_json):
        model = make_scenario("bursty" if scenario is None else scenario, n, load=load)
        seed = seed or 0
        if slots is None:
            slots = 1e6 if precision is None else 1e8
        if precision is None:  # or else the length is known only at the end
            print(heading(model, slots, seed))
        report = mcsched.compare(
            names,
            model,
            slots=slots,
            seed=seed,
            precision=precision,
            threshold=threshold,
            hindsight=hindsight,
        )
    parts = report._tables() if precision is None else report._parts()
    print(report.to_json().rstrip() if as_json else "\n".join(map(str, parts)))
    folder = report.save(output_folder(out, "compare"))
    (notice if as_json else print)(f"Saved in {folder}: {', '.join(FILES)}")


def _score(
    names: list[str] | None,
    suite: str,
    cases: list[str] | None,
    quick: bool,
    hindsight: bool | None,
    as_json: bool,
    out: Path | None,
) -> None:
    import mcsched
    from mcsched._suite.cases import SUITES
    from mcsched._suite.leaderboard import FILES
    from mcsched_cli._console import notice, only_json, says_when_compiling
    from mcsched_env._support import choose

    check_output(out, [])
    folder = output_folder(out, f"suite-{choose('suite', suite, SUITES)}")
    try:
        with says_when_compiling(), only_json(as_json):
            notice(f"If this is interrupted, the same command with --out {folder} resumes it.")
            board = mcsched.score(
                names, suite, cases=cases, quick=quick, out=folder, hindsight=hindsight
            )
    finally:
        if out is None and not any(folder.iterdir()):
            folder.rmdir()
    print(board.to_json().rstrip() if as_json else board)
    (notice if as_json else print)(f"Saved in {folder}: {', '.join(FILES)}")
