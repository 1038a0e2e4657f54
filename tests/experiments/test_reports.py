import errno
import json
import os
import re
import tempfile

import numpy as np
import pytest

import mcsched
from helpers import scenario, trace
from mcsched_baselines import make_policy
from mcsched_env import load_results, make_scenario
from mcsched_env._support import explained, locked


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def dwm(scenario):
    return make_policy("dwm", scenario)


def test_policies_run_to_a_precision_stay_paired():
    table = mcsched.compare(["dwm", "random", "fbs"], "near-far", slots=1e7, precision=0.15)
    settled = [table[name] for name in ("hybrid", "dwm", "random")]
    assert {(r.slots, r.warmup) for r in settled} == {(table.slots, table["fbs"].warmup)}
    assert all(r.mean_max_delay.margin <= 0.15 * r.mean_max_delay.value for r in settled)
    assert table["dwm"].difference(table["hybrid"]).high < 0
    assert f"{table.slots:,} slots after {table['dwm'].warmup:,} of warm-up" in str(table)


def test_losses_are_shown_wherever_there_are_any():
    model = scenario(buffer=5)
    table = mcsched.compare(["hybrid", "q-ssg"], model, slots=5000)
    grid = mcsched.sweep(scenarios=model, policies=dwm, slots=5000)
    assert "dropped share" in str(table)
    assert f"{table['q-ssg'].drop_share}" in str(table)
    assert "(drops " in legend(table.plot())[0]
    assert f"{grid.outcomes[0].drop_share}" in str(grid)
    assert grid.plot(metric="drop_share").axes[0].get_ylabel() == "share of dropped packets"
    assert "dropped" not in str(mcsched.compare("hybrid", scenario(), slots=5000))


def test_an_inconclusive_run_shows_in_tables_and_figures():
    table = mcsched.compare("hybrid", "near-far", load=0.99, slots=10_000)
    assert re.search(r"hybrid +inconclusive +[\d.]+ ± inf", str(table))
    assert table["hybrid"].advice in str(table)
    assert list(table.to_frame()["verdict"]) == ["inconclusive"]
    assert legend(table.plot())[0] == "hybrid (inconclusive)"
    grid = mcsched.sweep(loads=[0.5, 0.99], policies={"mine": dwm}, seeds=[0, 1], slots=10_000)
    assert "2 of 4 cells are inconclusive; try" in str(grid)
    for metric in ("mean_max_delay", "violation"):
        assert legend(grid.plot(metric=metric)) == ["mine (inconclusive at 0.99)"]


def test_each_user_has_a_row():
    table = mcsched.compare(["dwm"], "near-far", slots=5000)
    row = table.to_frame(by_user=True).iloc[3]
    assert row["mean_delay_high"] == table["dwm"].user_delay[3].high
    assert row["delay_over_10"] == table["dwm"].user_tail[3][10].value


def test_the_load_is_that_of_the_slots_played(capsys):
    packets = np.repeat([1, 5], 10_000)[:, None]
    model = scenario(1, 2, trace(packets), {"kind": "on-off", "q": 1})
    table = mcsched.compare("hybrid", model, slots=5000)
    assert "load 0.500 as played (1.500 on the whole trace)" in str(table)
    assert "Warning" not in capsys.readouterr().err
    assert table["hybrid"].verdict == "inconclusive"
    assert list(mcsched.sweep(scenarios=model, policies=dwm, slots=5000).to_frame()["load"]) == [
        0.5
    ]


@pytest.mark.parametrize("full_everywhere", [False, True])
def test_a_failed_save_names_its_file_and_keeps_the_results(
    full_everywhere, tmp_path, monkeypatch, capsys
):
    table, failures = mcsched.compare("hybrid", slots=2000), [True, full_everywhere]

    def fsync(_):
        if failures.pop(0):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(OSError, match=r"out.results\.json: No space left") as caught:
        table.save(tmp_path / "out")
    assert list((tmp_path / "out").iterdir()) == []
    if full_everywhere:
        assert json.loads(capsys.readouterr().err) == json.loads(table.to_json())
    else:
        (kept,) = load_results(explained(caught.value).partition("kept in ")[2])
        assert kept.batches == table["hybrid"].batches


def test_a_sweep_holds_its_folder(tmp_path):
    refusals = []

    def intruding(scenario):
        try:
            mcsched.sweep(policies=dwm, slots=1000, out=tmp_path)
        except ValueError as error:
            refusals.append(str(error))
        return dwm(scenario)

    grid = mcsched.sweep(policies=intruding, slots=2000, out=tmp_path)
    assert "another run is writing to" in refusals[-1]
    with locked(tmp_path), pytest.raises(ValueError, match="another run"):
        grid.save(tmp_path)
    grid.save(tmp_path)


def test_a_released_cell_whose_verdict_changes_runs_again(tmp_path, capsys):
    def sweep():
        model = make_scenario("bursty", load=0.99)
        return mcsched.sweep(scenarios=model, policies=dwm, slots=5000, out=tmp_path).outcomes[0]

    first = sweep()
    (cell,) = tmp_path.glob("cells/*.json")
    added = ("verdict", "suggested_slots", "user_delay", "user_tail", "fairness")
    cell.write_text(json.dumps({k: v for k, v in first.to_dict().items() if k not in added}))
    assert load_results(cell)[0].verdict == "stable"
    assert sweep().verdict == first.verdict == "inconclusive"
    assert "now gets another verdict" in capsys.readouterr().err
    assert len(list(tmp_path.glob("cells/*.earlier-1.json"))) == 1
