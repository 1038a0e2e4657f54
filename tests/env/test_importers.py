import numpy as np
import pytest

from mcsched_baselines import make_policy
from mcsched_env import evaluate, make_scenario
from mcsched_env.importers import import_cqi, import_packets, import_ratios
from mcsched_env.theory import load


def packets(tmp_path, times, **options):
    rows = [
        f"{time};{user}" for time, user in zip(times, ["ue10", "ue2", "UE2", "ue10"], strict=True)
    ]
    (tmp_path / "log.csv").write_text("\n".join(["Time;User", *rows]))
    return import_packets(
        tmp_path / "log.csv", tmp_path / "s.toml", **{"slot_length": "100ms"} | options
    )


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (["0", "0.05", "0.3", "0.3"], {}),
        (["0,0", "0,05", "0,3", "0,3"], {}),
        (["1700000000.1", "1700000000.15", "1700000000.4", "1700000000.4"], {}),
        (
            [1700000000000000001, 1700000000100000000, 1700000000300000001, 1700000000300000001],
            {"time_unit": "ns"},
        ),
        (
            ["45365.4166666667", "45365.4166666667", "45365.4167013889", "45365.4167013889"],
            {"time_unit": "d", "slot_length": 1},
        ),
        (["095959", "095959", "100002", "100002"], {"time_format": "%H%M%S", "slot_length": 1}),
        ([500, 550, 800, 899], {"time_unit": "ms"}),
        (
            [
                "2024-01-02T23:59:59.9Z",
                "2024-01-03T00:59:59.95+01:00",
                "2024-01-03 00:00:00.2Z",
                "2024-01-03 00:00:00.2Z",
            ],
            {},
        ),
        (
            [
                "01/02/2024 10:00:00",
                "01/02/2024 10:00:00",
                "01/02/2024 10:00:03",
                "01/02/2024 10:00:03",
            ],
            {"slot_length": 1},
        ),
        (["10:00:00.0", "10:00:00.05", "10:00:00.3", "10:00:00.3"], {}),
    ],
)
def test_packet_logs_are_binned(tmp_path, times, options):
    imported = packets(tmp_path, times, **options)
    assert make_scenario(imported.path).arrivals.data.array.tolist() == [
        [1, 1],
        [0, 0],
        [0, 0],
        [1, 1],
    ]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (
            ["01/02/2024 10:00", "01/02/2024 10:00", "02/02/2024 10:00", "02/02/2024 10:00"],
            "line 4.*day or its month",
        ),
        (["45365.4167", "45365.5", "45366", "45366"], "line 2.*spreadsheet's days"),
        (["23:59:58", "23:59:59", "00:00:00", "00:00:01"], "line 4.*after midnight"),
        ([1700000000000, 1700000000100, 1700000000200, 1700000000500], "set the time unit to ms"),
        (["0", "1700000000", "1700000001", "1700000001"], "line 3.*stray rows"),
        (
            ["2024-01-02", "soon", "2024-01-02", "2024-01-02"],
            "line 3, column 'Time': 'soon' is not a time",
        ),
    ],
)
def test_bad_times_write_nothing(tmp_path, times, message):
    with pytest.raises(ValueError, match=message):
        packets(tmp_path, times)
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


def test_sizes_base_and_no_overwrite(tmp_path):
    (tmp_path / "log.csv").write_text("t,who,bytes\n0,a,3000\n0,b,10\n1,a,-\n1,b,1501\n")
    options = {
        "slot_length": 1,
        "time_column": "t",
        "user_column": "who",
        "size_column": "bytes",
        "packet_size": 1500,
    }
    imported = import_packets(
        tmp_path / "log.csv", tmp_path / "s.toml", base="deadlines", servers=9, **options
    )
    assert imported.scenario.arrivals.data.array.tolist() == [[2, 1], [0, 2]]
    assert (imported.scenario.servers, imported.scenario.deadline) == (9, (2, 5))
    assert "Skipped 1 rows with a missing value." in imported.notes
    with pytest.raises(ValueError, match="already exists"):
        import_packets(tmp_path / "log.csv", tmp_path / "s.toml", **options)


RATIOS = """{"site": "lab"}
src,dst,channel,pdr
0,5,11,1.0
0,5,11,50%
0,5,12,0.5
0,6,12,0.25
0,7,11,0.01
1,0,11,0.9
"""


@pytest.mark.parametrize(
    ("options", "q"),
    [
        ({}, ((0.75, 0.5), (0, 0.25))),
        ({"source": 1}, ((0.9, 0),)),
        ({"min_ratio": 0, "absent_as_zero": True}, ((0.75, 0.5), (0, 0.25), (0.005, 0))),
    ],
)
def test_delivery_ratios(tmp_path, options, q):
    (tmp_path / "r.csv").write_text(RATIOS)
    model = import_ratios(tmp_path / "r.csv", tmp_path / "s.toml", **options).scenario
    assert model.channel.q == q
    assert load(model) == pytest.approx(0.8)


def test_cqi_logs(tmp_path):
    stamp = "2020.02.27_20.35.{:02}".format
    rows = [(0, "-"), (1, 15), (2, 7), (2, 13), (3, "-"), (5, 0), (6, 9)]
    (tmp_path / "a.csv").write_text(
        "Timestamp,CQI\n" + "".join(f"{stamp(t)},{cqi}\n" for t, cqi in rows)
    )
    (tmp_path / "b.csv").write_text("time,cqi\n100,9\n105,4\n")
    imported = import_cqi([tmp_path / "a.csv", tmp_path / "b.csv"], tmp_path / "s.toml", hold=10)
    assert imported.scenario.channel.data.array.T.tolist() == [
        [6, 6, 3, 3, 3, 0],
        [2, 2, 2, 2, 2, 1],
    ]
    assert imported.scenario.channel.hold == 10
    assert any("Skipped 2 rows" in note and "filled 3 with" in note for note in imported.notes)
    spliced = import_cqi(tmp_path / "a.csv", tmp_path / "t.toml", max_gap=1).scenario
    assert spliced.channel.data.array.ravel().tolist() == [6, 6, 3, 0, 2]


def test_the_measured_data_sets(tmp_path, shared_data):
    mesh = import_ratios(shared_data / "grenoble.k7.gz", tmp_path / "mesh.toml")
    assert (mesh.scenario.users, mesh.scenario.servers) == (9, 16)
    assert np.mean(mesh.scenario.channel.q[-1]) == pytest.approx(1, abs=0.01)
    drive = import_cqi(sorted(shared_data.glob("cqi/*.csv")), tmp_path / "drive.toml")
    assert drive.scenario.channel.data.array.shape == (242, 4)
    for model in (mesh.scenario, drive.scenario):
        assert evaluate(make_policy("hybrid", model), model, 100_000).stable


@pytest.mark.parametrize(
    "labels", [["8944500102198304826", "8944500102198304827"], ["1.1", "1.10"], ["7", "007"]]
)
def test_labels_stay_apart_and_a_date_column_counts(tmp_path, labels):
    text = "date,time,user\n2024-01-01,23:59:59,{}\n\n2024-01-02,00:00:01,{}\n".format(*labels)
    (tmp_path / "log.csv").write_text(text)
    imported = import_packets(tmp_path / "log.csv", tmp_path / "s.toml", slot_length=1)
    assert imported.scenario.arrivals.data.array.shape == (3, 2)


def test_percentages(tmp_path):
    (tmp_path / "r.csv").write_text("dst,channel,pdr\na,1,85%\na,2,50\n")
    model = import_ratios(tmp_path / "r.csv", tmp_path / "s.toml", percent=True).scenario
    assert model.channel.q == ((0.85, 0.5),)
