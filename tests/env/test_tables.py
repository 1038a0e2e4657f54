"""Traces from files, as people really save them."""

import gzip

import numpy as np
import pytest

from helpers import scenario, trace
from mcsched_env import make_scenario

CLEAN = "slot,user,packets\n0,0,2\n0,1,1\n3,1,4\n"
EXPECTED = [[2, 1], [0, 0], [0, 0], [0, 4]]


def read(tmp_path, content, name="a.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return scenario(2, 2, trace(tmp_path / name)).arrivals.data.array.tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        gzip.compress(CLEAN.encode(), mtime=0),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Données\n" + CLEAN).encode("cp1252"),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", " ", ", ", " , ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n", "\n  \n")),
        CLEAN.upper(),
        CLEAN.rstrip(),
        CLEAN.replace("4", "４"),
        CLEAN.replace("2", "2\0"),
        "```csv\n" + CLEAN + "```\n",
        CLEAN + "# the end, at last, of it, all\n",
        "sep=;\n" + CLEAN.replace(",", ";"),
        '{"made": "today", "by": ["a", "b"]}\n' + CLEAN,
        "packets per slot and user\n\n" + CLEAN,
        '"packets","note","user","slot"\n"2","a,b","0","0"\n1.0,,1,0\n4,x,1,3\n',
        "slot;user;packets\n0;0;2,00\n0;1;1,00\n3;1;4,00\n",
        "slot,user,packets\n3,1,3\n0,0,2\nslot,user,packets\n0,1,1\n3,1,1\n",
        ",slot,user,packets\n0,0,0,2\n1,0,1,1\n2,3,1,4\n",
    ],
)
def test_ordinary_variants_read_alike(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "4,0,x\n", "a.csv, line 5, column 'packets': 'x' is not a number"),
        ("title\n\n" + CLEAN + "\n4,0,-1\n", "line 8, column 'packets': -1 must be a whole number"),
        (CLEAN + "#DIV/0!,0,1\n", "line 5, column 'slot': '#DIV/0!' is not a number"),
        ("slot\tuser\tpackets\n0\t0\t1.500\n0\t1\t2.000", "'1.500' must be a whole"),
        (CLEAN + "4,0,1.5\n", "line 5, column 'packets': 1.5 must be a whole"),
        (CLEAN + "4,0,\n", "line 5, column 'packets': an empty cell has no value"),
        (CLEAN + "4,2,1\n", "line 5, column 'user'.*count from 0"),
        (CLEAN + "4,0,1,5\n", "line 5, column 4: more fields"),
        (CLEAN + "4,0,1,5,6,7\n", "line 5, column 4: more fields"),
        (CLEAN + '4,0,"1\n5,0,1\n', "line 5: .*quote"),
        (CLEAN + "1700000000,0,1\n", "line 5, column 'slot'.*if it is a time"),
        (CLEAN + '"1,000",0,1\n', "line 5, column 'slot'.*thousands"),
        (CLEAN.replace(",", ";") + "1.000;0;1\n", "line 5, column 'slot'.*thousands"),
        (
            CLEAN.replace("packets", "packet"),
            "line 1: unknown column 'packets'; did you mean 'packet'",
        ),
        ("slot,user,packets,user\n0,0,1,1\n", "two columns"),
        ("slot,user,packets\n", "no rows"),
        ("slot,user,packets", "no rows"),
        ("", "no header"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged gzip"),
        (b"PK\x03\x04...", "save the table as CSV"),
    ],
)
def test_errors_name_file_line_and_column(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("rows", ['0,0,"1,200"\n0,1,"2,000"', "0;0;1 200\n0;1;2000"])
def test_thousands_marks_that_cannot_be_decimal_marks(tmp_path, rows):
    assert read(tmp_path, rows[1].join(["slot", "user", "packets\n"]) + rows) == [[1200, 2000]]


def test_paths_are_relative_to_the_scenario_file(tmp_path):
    (tmp_path / "c.csv").write_text("slot,user,server,rate\n0,0,2,3\n1,1,0,1\n")
    np.save(tmp_path / "a.npy", EXPECTED)
    (tmp_path / "s.toml").write_text(
        '[arrivals]\nkind="trace"\ndata="a.npy"\n[channel]\nkind="trace"\ndata="c.csv"\nslots=3'
    )
    model = make_scenario(tmp_path / "s.toml")
    assert (model.users, model.servers, model.max_rate) == (2, 3, 3)
    assert model.channel.data.array.tolist() == [
        [[0, 0, 3], [0, 0, 0]],
        [[0, 0, 0], [1, 0, 0]],
        [[0] * 3] * 2,
    ]
    assert make_scenario(model.to_dict()) == model


def test_contradictory_rates_and_pickles_are_refused(tmp_path):
    (tmp_path / "c.csv").write_text("slot,user,server,rate\n0,0,0,3\n0,0,0,1\n")
    with pytest.raises(ValueError, match=r"line 2, column 'rate'.*contradicts"):
        scenario(channel=trace(tmp_path / "c.csv"))
    np.save(tmp_path / "a.npy", np.array([[{}]], object))
    with pytest.raises(ValueError, match="one array of numbers"):
        scenario(1, 1, trace(tmp_path / "a.npy"))


def test_indices_from_1(tmp_path):
    (tmp_path / "c.csv").write_text("slot,user,server,rate\n1,1,1,2\n1,2,2,3\n2,1,2,1\n")
    fields = {"arrivals": {"kind": "bernoulli", "p": 0.1}, "channel": trace(tmp_path / "c.csv")}
    for size in ({}, {"users": 2}):
        with pytest.raises(ValueError, match=r"count from 1.*first_index = 1 to \[channel\]"):
            make_scenario(fields | size)
    model = make_scenario(fields | {"channel": trace(tmp_path / "c.csv", first_index=1)})
    assert model.channel.data.array.tolist() == [[[2, 0], [0, 3]], [[0, 1], [0, 0]]]
    assert make_scenario(model.to_dict()) == model
    assert make_scenario(fields | {"channel": trace(tmp_path / "c.csv", first_index=0)}).users == 3
