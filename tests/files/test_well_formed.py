"""The quick ways to read and write a table agree with the forgiving ones, to the bit."""

import csv
import io
import subprocess
import sys
from contextlib import ExitStack, nullcontext
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from trial_files import CSV, FRAME

from sitr.files._cell_text import as_text
from sitr.files._sheet import Sheet
from sitr.files._writing import as_csv
from sitr.files.cells._cells import Cells
from sitr.files.cells._numbers import parse_number
from sitr.files.cells._plain import plain_numbers
from sitr.files.text._decoding import as_utf8
from sitr.files.text._delimited import read_delimited
from sitr.files.text._header import read_header
from sitr.files.text._text import Text

NAMES = ["a", "b", "c"]
MISSING = st.sampled_from(["", "NA", ".", ".z", "NaN", "#N/A", "null"])
WORDS = st.sampled_from(["drug", "DRUG", "yes", "no", "Zürich", "site 2", "=1+1", "-x", "@a"])
NUMBERS = [
    st.floats(allow_nan=False, allow_infinity=False).map(repr),
    st.floats(-99, 99).map("{:.3f}".format),
    st.floats(1, 99).map("{:.3f}".format),
    st.integers(-(10**20), 10**20).map(str),
    st.sampled_from(["0", "-0", "0.0", "-0.0", "+1", ".5", "042", "1E3", "1e999", "1e-999"]),
]
ODD = st.text(" \t,;|.\"'-+e10\r\n\xa0\ufeff\u2212", max_size=5) | st.sampled_from(
    ["inf", "-nan", "nan(1)", "0x10", "1_0", "1,234", "1.234,5", "1 234", "5.", " 1", "\u0661"]
)
DAMAGE = ['"', ' "', ",", " ", "\r", "\n", "\n \n", "\n,,\n", "\n\xa0,,\n", "\nnote\n", "\ufeff"]


@st.composite
def tables(draw, odd=False):
    """A table as text, in a dialect that people use."""
    n, mark, columns = draw(st.integers(1, 6)), draw(st.sampled_from(".,")), []
    for _ in NAMES:
        cell = draw(st.sampled_from([*NUMBERS, WORDS])).map(lambda c: c.replace(".", mark))
        for kind in [MISSING, ODD] if odd else [MISSING]:
            cell = cell | kind if draw(st.booleans()) else cell
        columns.append(draw(st.lists(cell, min_size=n, max_size=n)))
    text, end = io.StringIO(), draw(st.sampled_from(["\n", "\r\n"]))
    writer = csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=end,
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    text.write(draw(st.sampled_from(["", f"Étude 7{end}{end}"])))
    writer.writerow(NAMES)
    for row in zip(*columns, strict=True):
        text.write(draw(st.sampled_from(["", "", end])))
        writer.writerow(row if odd or any(row) else ["NA"] * len(row))
    return text.getvalue().removesuffix(draw(st.sampled_from(["", end])))


def read(raw, needed=None, quick=True):
    slowly = patch("sitr.files.text._delimited._split_quickly", return_value=None)
    with nullcontext() if quick else slowly, ExitStack() as closing:
        text, _ = as_utf8(Text.holding([raw], "t.csv", closing), None, closing)
        return next(read_delimited(read_header(text, NAMES[:1]), needed, whole=True))


def was_quick(sheet):
    return any(isinstance(column, pa.ChunkedArray) for column in sheet.columns)


def attempt(work, *arguments):
    try:
        return work(*arguments)
    except ValueError as error:
        return str(error)


def meaning(cells):
    """Everything that the commands ask of a column."""
    return (
        attempt(lambda: cells.numbers().tobytes()),
        attempt(cells.kind, ""),
        attempt(lambda: cells.missing.tolist()),
        attempt(lambda: (repr(cells.values), cells.codes.tolist())),
    )


def findings(raw, needed, decimal, quick):
    sheet = read(raw, needed, quick)
    found = [sheet.names, sheet.rows.tolist(), sheet.notes, [c.tolist() for c in sheet.head]]
    if len(sheet.rows):
        found += [meaning(Cells(sheet, name, decimal)) for name in needed or sheet.names]
        found += [] if needed else [as_csv(sheet.names, sheet.columns, [{}] * len(sheet.names))]
    return found


def assert_readers_agree(raw, needed=None, decimal=None):
    quick, forgiving = (attempt(findings, raw, needed, decimal, way) for way in (True, False))
    assert quick == forgiving


NEEDED = st.sampled_from([None, ["a"], ["C", "b"]])
DECIMAL = st.sampled_from([None, None, "point", "comma"])


@given(tables(), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), NEEDED, DECIMAL)
def test_an_ordinary_file_is_read_quickly_and_alike(text, encoding, needed, decimal):
    assert was_quick(read(text.encode(encoding), needed))
    assert_readers_agree(text.encode(encoding), needed, decimal)


@given(tables(odd=True), NEEDED, DECIMAL)
def test_odd_cells_are_read_alike(text, needed, decimal):
    assert_readers_agree(text.encode(), needed, decimal)


@given(tables(), st.lists(st.tuples(st.integers(0, 200), st.sampled_from(DAMAGE))), NEEDED)
def test_a_damaged_file_is_read_or_refused_alike(text, damage, needed):
    for at, piece in damage[:2]:
        at %= len(text)
        text = text[:at] + piece + text[at:]
    assert_readers_agree(text.encode(), needed)


@pytest.mark.parametrize(
    ("body", "quick"),
    [
        (" 1,  x,2\n3, , 4\n", True),
        ('" 1","x ""y""",2\n', True),
        ("1,2,3\n,,\n\n , ,\n,,4\n\n", True),
        (",,\n\n", True),
        (",1,2\n,3,4\n", True),
        ('"1,234",1.5,2\n', True),  # Another column tells the mark.
        ('1, "x",2\n', False),
        ('1,"x\ny",2\n3,4,5\r6,7,8\n', False),
        ('1,2,"x\n3,4,5\n', False),
        ("1,2,3\r4,5,6\n", False),
        ("1,2,3\n\xa0,,\n", False),
        ("\ufeff1,2,3\n", False),
        ("1,2,3\n4,5\n", False),
        ("1,2,3\nnote\n", False),
        ("1,2,3\n" * 600 + "1,2," + "x" * (csv.field_size_limit() + 1), False),
    ],
    ids=lambda value: repr(value)[:25],
)
@pytest.mark.parametrize("needed", [None, ["a"]])
def test_the_limits_of_well_formed(body, quick, needed):
    raw = f"a,b,c\n{body}".encode()
    sheet = attempt(read, raw, needed)
    assert (not isinstance(sheet, str) and was_quick(sheet)) == quick
    assert_readers_agree(raw, needed)


def test_rows_keep_their_numbers_across_pyarrows_blocks():
    rows = (
        f"{i / 8 if i % 7 else ''},{'x' * 1000},{i % 3}\r\n" + "\r\n" * (i % 2) for i in range(9000)
    )
    raw = ("a,b,c\r\n" + "".join(rows)).encode()
    assert read(raw).columns[0].num_chunks > 2
    assert_readers_agree(raw)


@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ",", "na_rep": "NA"}])
def test_only_the_needed_columns_are_kept_and_numbers_are_read_at_once(dialect):
    sheet = read(FRAME.to_csv(index=False, **dialect).encode(), ["AGE", "weight", "site"])
    assert [j for j, column in enumerate(sheet.columns) if column is not None] == [1, 2, 3]
    for name in ("age", "weight"):
        np.testing.assert_array_equal(Cells(sheet, name, None).plain, FRAME[name])


def test_arrow_takes_no_number_that_the_rules_refuse():
    for start in product(["", *"+-.,e1 x_"], repeat=3):
        text = "".join(start) + "1"
        for mark in ("point", "comma"):
            numbers = plain_numbers(pa.chunked_array([[text]]), mark)
            assert numbers is None or numbers[0] == parse_number(text, mark)


TYPED = [
    np.array([-0.0, 0.0, np.nan, np.inf, 0.1, 1e-4, 9e-5, 1e10, 1e15, 1e16, -3.0]),
    np.array([0.1, np.nan, 1 + 2**-17], np.float32),
    np.array([2**53 + 1, -1, 2**63 - 1]),
    np.array([2**64 - 1, 0], np.uint64),
    np.array([True, False]),
    np.array(["-1", None, "=A1", "a,b", np.nan], object),
    np.array([1, True, 1.0, -0.0, 0.0, "1", pd.NA], object),
]


@pytest.mark.parametrize("column", TYPED[:5], ids=lambda column: str(column.dtype))
def test_a_typed_column_is_read_as_its_cells_would_be(column):
    whole, by_cell = (
        Cells(Sheet("t", ["a"], [c], np.arange(len(c))), "a", None)
        for c in (column, column.astype(object))
    )
    assert meaning(whole) == meaning(by_cell)


def assert_written_cell_by_cell(column):
    written = csv.reader(io.StringIO(as_csv(["a"], [column], [{}]).decode(), newline=""))
    assert [cell for (cell,) in written] == ["a", *map(as_text, np.asarray(column).tolist())]


@pytest.mark.parametrize("column", TYPED, ids=lambda column: str(column.dtype))
def test_a_typed_column_is_written_as_its_cells_would_be(column):
    assert_written_cell_by_cell(column)


@given(st.lists(st.text('a ,"\r\n', max_size=3).map(lambda t: t and f"x{t}"), min_size=1))
def test_cells_are_quoted_as_csv_would(cells):
    csv.writer(expected := io.StringIO()).writerows([cells, cells])
    columns = [np.array([cell], object) for cell in cells]
    assert as_csv(cells, columns, [{}] * len(cells)) == expected.getvalue().encode()


def test_arrow_guards_the_same_text_against_spreadsheets():
    spaces = [c for c in map(chr, range(0x3001)) if c.isspace()]
    starts = ["", *map(chr, range(1, 256)), *spaces, "\u200b", "\u2212", "漢"]
    ends = ["", "=A1", "-1", "1", "1e-7", "1.5,2", "1-2", "1\n", "inf", "1\xa0234"]
    cells = [None, *map("".join, product(starts, ends))]
    assert_written_cell_by_cell(pa.chunked_array([cells[:99], cells[99:]])[:-1])
    assert_written_cell_by_cell(pa.chunked_array([cells], pa.large_string())[3:])


def test_arrow_spells_numbers_as_python_does():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=5000) * 10.0 ** rng.integers(-8, 18, 5000)
    assert_written_cell_by_cell(np.concatenate([numbers, numbers.astype("f4"), numbers.round(2)]))


def test_text_is_read_and_written_without_pyarrow():
    script = """
import io, sys
sys.modules["pyarrow"] = None
from sitr.files.cells._cells import Cells
from sitr.files.text._delimited import read_delimited
from sitr.files.text._header import read_header
from sitr.files.text._text import Text
from sitr.files._writing import as_csv
text = Text("t.csv", io.BytesIO(raw := sys.stdin.buffer.read()), 0, len(raw))
(sheet,) = read_delimited(read_header(text, ["score"]), ["score"], whole=True)
sys.stdout.buffer.write(as_csv(["score"], [Cells(sheet, "score", None).numbers()], [{}]))
"""
    out = subprocess.check_output([sys.executable, "-c", script], input=CSV.encode())
    np.testing.assert_array_equal(pd.read_csv(io.BytesIO(out)).score, FRAME.score)
