import pytest

import mcsched
from mcsched._suite import cases as suite
from mcsched_env import load_results


def test_suite_v1_is_frozen():
    assert [(case.label, case.seed, case.slots) for case in suite.SUITES["v1"]] == [
        (label, 9001 + k, 2_000_000)
        for k, label in enumerate(
            [
                "bursty 10",
                "bursty 20",
                "near-far 10",
                "near-far 20",
                "near-far 50",
                "dwm-n-trap 2",
                "multi-rate 10",
                "deadlines 10",
            ]
        )
    ]


def test_the_score(tmp_path, monkeypatch, capsys):
    cases = (
        suite.Case("near-far", 10, 1, slots=20_000),
        suite.Case("dwm-n-trap", 2, 2, slots=50_000),
    )
    monkeypatch.setitem(suite.SUITES, "small", cases)
    board = mcsched.score(["fbs", "dwm"], "small")
    means = {
        name: [r and r.mean_max_delay.value for r in results]
        for name, results in board.results.items()
    }
    assert list(board.scores) == ["dwm", "hybrid", "fbs"]
    ratio = means["hybrid"][0] * means["hybrid"][1] / (means["dwm"][0] * means["dwm"][1])
    assert [score.value for score in board.scores.values()] == pytest.approx(
        [100 * ratio**0.5, 100, 10]
    )
    print(board)
    board.save(tmp_path)
    assert capsys.readouterr().out.split("fbs")[1].split()[3:5] == ["unstable", "n/a"]
    assert len(load_results(tmp_path / "suite.json")) == 5
