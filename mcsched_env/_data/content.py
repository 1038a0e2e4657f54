"""The text of a file. A binary file is named for what it is, with the way to convert it."""

import gzip
import io
import re
import shlex
import zlib
from pathlib import Path

from mcsched_env._support import as_utf8, read_bytes

MAX_BYTES = 2 << 30
_FIELDS = "-e frame.time_epoch -e ip.src -e ip.dst -e frame.len"
_TSHARK = f"convert it with: tshark -r {{}} -T fields -E header=y -E occurrence=f {_FIELDS} > p.tsv"
_PANDAS = "convert it in Python with: pandas.read_{}({{!r}}).to_csv('table.csv', index=False)"
_ARRAY = "`mcsched import links` reads arrays; for anything else, save it as CSV"
# How a file starts -> what it is, and what to do.
_BINARY = {
    rb"(\xd4\xc3|M<)\xb2\xa1|\xa1\xb2(\xc3\xd4|<M)|\n\r\r\n.{4}(M<|\x1a\+)": (
        "a packet capture",
        _TSHARK,
    ),
    rb"\x93NUMPY": ("a NumPy array", _ARRAY),
    rb"PK\x03\x04.{26}[^\x00]{1,200}\.npy": ("an archive of NumPy arrays", _ARRAY),
    rb"MATLAB 7\.3": (
        "a MATLAB 7.3 file",
        "save it again in MATLAB with: save('old.mat', '-v7'), for `mcsched import links`",
    ),
    rb"MATLAB 5\.0 MAT": ("a MATLAB file", _ARRAY),
    rb"\x89HDF": (
        "an HDF5 file",
        "convert it in Python with: numpy.save('array.npy', h5py.File({!r})[NAME])",
    ),
    rb"PAR1[\x00-\x1f]": ("a Parquet table", _PANDAS.format("parquet")),
    rb"ARROW1\x00": ("a Feather table", _PANDAS.format("feather")),
    rb"SQLite format 3": (
        "an SQLite database",
        "convert it with: sqlite3 -header -csv {} 'select * from TABLE' > table.csv",
    ),
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": (
        "a workbook or an archive",
        "save the table as CSV, or unpack it with: unzip {}",
    ),
    rb"BZh\d1AY": ("compressed by bzip2", "unpack it with: bunzip2 -k {}"),
    rb"\xfd7zXZ": ("compressed by xz", "unpack it with: unxz -k {}"),
    rb"\x28\xb5\x2f\xfd": ("compressed by Zstandard", "unpack it with: unzstd {}"),
    rb"7z\xbc\xaf|Rar!\x1a": ("an archive", "unpack it with: 7z x {}"),
    rb".{257}ustar[\x00 ]": ("a tar archive", "unpack it with: tar -xf {}"),
    rb"\x80[\x02-\x05]": (
        "a Python pickle, which is never opened because it can run code",
        "if you trust it, " + _PANDAS.format("pickle"),
    ),
}


def read_text(path: Path) -> tuple[bytes, bytes]:
    """The bytes as they were saved, unzipped, and the same text in UTF-8."""
    stored = read_bytes(path)
    if stored.startswith(b"\x1f\x8b"):
        try:
            stored = gzip.GzipFile(fileobj=io.BytesIO(stored)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}); copy it again") from None
    refuse_binary(path, stored)
    if len(stored) > MAX_BYTES:
        raise ValueError(f"{path} holds more than 2 GiB of text; cut it, or save it as .npy")
    text = as_utf8(stored, path)
    if len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]", text[:2000])) > 2 + len(text[:2000]) / 50:
        raise ValueError(f"{path} is a binary file; export it as CSV from the tool that wrote it")
    return stored, text


def refuse_binary(path: Path, start: bytes) -> None:
    for mark, (what, fix) in _BINARY.items():
        if re.match(mark, start[:512], re.DOTALL):
            name = str(path) if "{!r}" in fix else shlex.quote(str(path))
            raise ValueError(f"{path} is {what}, not a table of text; {fix.format(name)}")
