"""STAR syntax: what is read is what the file says, and writing it again loses nothing."""

import re
import tracemalloc

import numpy as np
import pytest
import starfile
from hypothesis import given, settings
from hypothesis import strategies as st
from survey import assert_refused, assert_same, survey

from shrec_scipion.io.star import Table, read_star, write_star


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return survey().load(tmp_path_factory.mktemp("clean"))


def each_line(change):
    return lambda text: "\n".join(map(change, text.split("\n"))).encode()


def each_row(change):
    return each_line(lambda line: change(line) if "@" in line else line)


SAVED = {
    **{
        encoding: lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "big-endian with a mark": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "a mark before data_": lambda text: text.lstrip().encode("utf-8-sig"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode(),
    "Windows twice": lambda text: text.replace("\n", "\r\r\n").encode(),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "end-of-file mark": lambda text: text.encode() + b"\x1a",
    "no last line end": lambda text: text.rstrip().encode(),
    "no blank lines": lambda text: text.replace("\n\n", "\n").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "spreadsheet's padding": each_line(lambda line: line.replace(" ", "\t") + "\t\t\t"),
    "indented": each_line(lambda line: "   " + line),
    "a title": lambda text: ("Selected on Monday: Bob's \"good ones\n" + text).encode(),
    "comments": each_line(lambda line: f"{line} # it's data_particles\n# loop_"),
    "a comment in a code page": lambda text: ("# 3 Å, café\n" + text).encode("cp1252"),
    "no column numbers": lambda text: re.sub(r" #\d+", "", text).encode(),
    "wrong column numbers": lambda text: re.sub(r"#\d+", "#1", text).encode(),
    "column numbers with no space": lambda text: text.replace(" #", "#").encode(),
    "double quotes": each_row(lambda row: " ".join(f'"{word}"' for word in row.split())),
    "single quotes": each_row(lambda row: " ".join(f"'{word}'" for word in row.split())),
    "exponents": lambda text: re.sub(r"\d+\.\d+", lambda x: f"{float(x[0]):.9E}", text).encode(),
    "no leading zeros": each_row(lambda row: row.lstrip("0")),
    "unnamed block": lambda text: text.replace("data_particles", "data_").encode(),
    "other block name": lambda text: text.replace("data_particles", "data_images").encode(),
    "optics last": lambda text: "".join(reversed(re.split("(?=data_particles)", text))).encode(),
    "RELION 5": lambda text: (
        "# version 50001\ndata_general\n_rlnTomoSubTomosAre2DStacks 0\n" + text
    ).encode(),
}


@pytest.fixture(autouse=True)
def _short_reads(monkeypatch):
    """Small files are then read in several pieces, as large ones are."""
    monkeypatch.setattr("shrec_scipion.io.text.CHARACTERS_PER_READ", 3000)


@pytest.mark.parametrize("way", SAVED)
def test_any_way_of_saving_gives_the_same_segments(way, clean, tmp_path):
    data = survey()
    assert_same(data.load(tmp_path, SAVED[way](data.text())), clean)


@pytest.mark.parametrize("change", [lambda row: row + " 1", lambda row: row.replace(" 0.5", "\n0.5")])
def test_message_gives_the_line(change, tmp_path):
    data = survey()
    lines = data.text().split("\n")
    lines[59] = change(lines[59])
    assert_refused(data.write(tmp_path, "\n".join(lines).encode()), "line 60:")


UNREADABLE = {
    "commas": (lambda text: text.replace(" ", ",").encode(), "commas"),
    "semicolons": (each_row(lambda row: row.replace(" ", ";")), "semicolons"),
    "decimal commas": (lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text).encode(), "decimal point"),
    "cut within a row": (lambda text: text[:-30].encode(), "cut short"),
    "a name with a space": (lambda text: text.replace("Micrographs/", "My micrographs/").encode(), "quotes"),
    "an open quote": (each_row(lambda row: '"' + row), "never closed"),
    "joined as text": (lambda text: (text + text).encode(), "second block"),
    "a label twice": (lambda text: text.replace("_rlnDefocusV", "_rlnDefocusU").encode(), "twice"),
    "a lost label": (lambda text: re.sub("_rlnDefocusV.*\n", "", text).encode(), "labels"),
    "a word for a number": (lambda text: text.replace("12500.000000", "#VALUE!").encode(), "values under"),
    "digits in groups": (lambda text: text.replace("12500.000000", "12_500").encode(), "not a number"),
    "no data_": (lambda text: text.replace("data_", "").encode(), "before any data_"),
    "empty": (lambda text: b"", "not a STAR file"),
    "binary": (lambda text: bytes(range(256)) * 8, "not a text file"),
    "one endless line": (lambda text: b"x" * 3_000_000, "not a text file"),
    "an endless value": (lambda text: text.replace("Micrographs/", "x" * 4200).encode(), "characters long"),
}


@pytest.mark.parametrize("way", UNREADABLE)
def test_text_that_could_be_misread_is_refused(way, tmp_path):
    data, (change, cause) = survey(), UNREADABLE[way]
    assert_refused(data.write(tmp_path, change(data.text())), cause)


def test_missing_file_is_refused(tmp_path):
    assert_refused(tmp_path / "absent.star", "No such file")


VALUES = st.one_of(
    st.text(st.sampled_from("ab1. \t#'\"_;@é\\$\xa0"), max_size=8),
    st.sampled_from(["data_x", "loop_", "_rlnX"]),
)


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.lists(st.tuples(VALUES, VALUES), min_size=1, max_size=4), st.integers(1, 2))
def test_any_text_survives_writing_and_reading(tmp_path_factory, rows, width):
    path = tmp_path_factory.getbasetemp() / "any.star"
    columns = dict(zip("ab"[:width], map(list, zip(*rows))))
    write_star(path, {"loop": Table(columns), "": Table({"c": rows[0][0]}, is_list=True)})
    blocks = read_star(path)
    assert {label: blocks["loop"].text(label) for label in columns} == columns
    assert blocks[""].is_list and blocks[""].text("c") == [rows[0][0]]


def test_values_keep_their_digits_and_their_bytes(tmp_path):
    row = b"0.12345678901234567890 007 1e-30 99999999999999999999 caf\xe9 a#b it's"
    labels = b"".join(b"_c%d\n" % number for number in range(7))
    (tmp_path / "in.star").write_bytes(b"data_x\nloop_\n" + labels + row + b"\ndata_empty\nloop_\n_a\n")
    write_star(tmp_path / "out.star", read_star(tmp_path / "in.star"))
    assert row in (tmp_path / "out.star").read_bytes().split(b"\n")
    assert list(read_star(tmp_path / "out.star")["empty"].columns) == ["a"]


def test_starfile_reads_what_is_written_and_the_reverse(tmp_path):
    table = Table({"text": ["two words", "one"], "count": [1, 2], "size": [0.25, -3.5]})
    write_star(tmp_path / "ours.star", {"particles": table})
    frame = starfile.read(tmp_path / "ours.star")
    assert frame.to_dict("list") == {"text": ["two words", "one"], "count": [1, 2], "size": [0.25, -3.5]}
    starfile.write({"particles": frame.drop(columns="text")}, tmp_path / "theirs.star")
    assert list(read_star(tmp_path / "theirs.star")["particles"].numbers("size")) == [0.25, -3.5]


def test_long_table_takes_little_more_memory_than_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr("shrec_scipion.io.text.CHARACTERS_PER_READ", 1 << 14)
    values = np.random.default_rng(0).uniform(1000, 9999, (8, 20_001))
    write_star(tmp_path / "long.star", {"": Table(dict(zip("abcdefgh", values)))})
    tracemalloc.start()
    table = read_star(tmp_path / "long.star")[""]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * (tmp_path / "long.star").stat().st_size
    np.testing.assert_allclose([table.numbers(label) for label in "abcdefgh"], values, atol=1e-6)
