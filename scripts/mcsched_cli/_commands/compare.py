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

_PAPER = "hybrid,dwm,dwm-n,d-ssg,q-ssg,d-mws,q-mws,learned"
_LTE = ",max-rate,pf,m-lwdf,exp-pf,edf"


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
    from mcsched_agents import agent_names
    from mcsched_baselines import policy_names
    from mcsched_cli import _comparison, _leaderboard
    from mcsched_cli._console import describe, notice, only_json, says_when_compiling
    from mcsched_cli._policies import choose_policies
    from mcsched_env import make_scenario
    from mcsched_env._checks import choose, whole
    from mcsched_env._evaluation.evaluate import run_length
    from mcsched_env._evaluation.suite import SUITES

    report: Any
    with says_when_compiling(), only_json(as_json):
        if suite is not None:
            suite = choose("suite", suite, SUITES)
            if any(flag is not None for flag in (scenario, n, load, slots, seed)):
                raise ValueError(
                    "--suite fixes --scenario, --n, --load, --slots and --seed; leave them out"
                )
            names = (
                [*policy_names(), *agent_names()]
                if policies is None
                else split("--policies", policies, str)
            )
            check_output(out, _leaderboard.FILES)
            report = _leaderboard.run_suite(suite, choose_policies(names))
        else:
            model = make_scenario("bursty" if scenario is None else scenario, n, load=load)
            if policies is None:
                policies = _PAPER + _LTE * (model.max_rate > 1 or model.deadline is not None)
            choices = choose_policies(split("--policies", policies, str))
            count, warmup = run_length(model, 1_000_000 if slots is None else slots, None)
            seed = whole("seed", seed or 0, 0)
            check_output(out, _comparison.FILES)
            heading = (
                f"{describe(model)}; {count:,} slots after {warmup:,} of warm-up, seed {seed}\n"
            )
            print(heading)
            report = _comparison.run_comparison(choices, model, count, seed, threshold)
    if as_json:
        print(report.to_json(), end="")
    else:
        report.print()
    folder = output_folder(out, "compare" if suite is None else f"suite-{suite}")
    report.save(folder)
    (notice if as_json else print)(
        f"Saved in {folder}: {', '.join((_leaderboard if suite else _comparison).FILES)}"
    )
