"""A text table is read back whole. A damaged one gives all of its rows, or says why not."""

import csv
import io
import os
import subprocess
import sys
import zipfile
from contextlib import ExitStack
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from trial_files import CSV, FLAGS

from sitr.files.cells._cells import Cells
from sitr.files.text._decoding import as_utf8
from sitr.files.text._delimited import read_delimited
from sitr.files.text._header import read_header
from sitr.files.text._text import open_text

NAMES = ["id", "dose", "note"]
NOTES = st.text("ab é,;|\t\"'\n", max_size=8).map(lambda text: f"x{text}x")


@st.composite
def files(draw, notes=NOTES):
    """Return a table's columns, and its text in some dialect."""
    n, order = draw(st.integers(2, 8)), draw(st.permutations(NAMES))
    columns = {
        "id": [10**17 + i for i in range(n)],
        "dose": [draw(st.integers(-9999, 9999)) / 100 for _ in range(n)],
        "note": [draw(notes) for _ in range(n)],
    }
    text, mark = io.StringIO(), draw(st.sampled_from(".,"))
    writer = csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    if any("\n" in note for note in columns["note"]) and writer.dialect.lineterminator == "\r":
        writer = csv.writer(text, writer.dialect, quoting=csv.QUOTE_ALL)
    typed = {**columns, "dose": [f"{dose:.2f}".replace(".", mark) for dose in columns["dose"]]}
    writer.writerows([order, *zip(*(typed[name] for name in order), strict=True)])
    return columns, text.getvalue()


def read(raw, wanted=NAMES):
    with ExitStack() as closing:
        text, _ = as_utf8(open_text(io.BytesIO(raw), b"", "t.csv", closing), None, closing)
        return next(read_delimited(read_header(text, wanted), None, whole=True))


@given(files(), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]))
def test_every_dialect_is_read_back(file, encoding):
    columns, text = file
    sheet = read(text.encode(encoding))
    columns["note"] = [" ".join(note.split()) for note in columns["note"]]
    for name, expected in columns.items():
        cells = Cells(sheet, name, None)
        assert [cells.values[code] for code in cells.codes] == expected
    assert all("part of a cell" in note for note in sheet.notes)


PLAIN_FILES = files(st.sampled_from(["ok", "see chart", "a, b"]))


@given(
    PLAIN_FILES,
    st.lists(
        st.tuples(
            st.integers(0, 999),
            st.sampled_from(['"', '"', "", "\n", ",", "\0", "\x1a", "\r"]),
            st.integers(0, 1),
        ),
        min_size=1,
        max_size=2,
    ),
)
def test_damage_never_loses_rows_in_silence(file, damage):
    columns, text = file
    for at, piece, removed in damage:
        at %= len(text)
        text = text[:at] + piece + text[at + removed :]
    try:
        sheet = read(text.encode())
        found = len(Cells(sheet, "id", None).codes)
    except ValueError as error:
        found, sheet = len(columns["id"]) * ("t.csv" in str(error) or "'id'" in str(error)), None
    assert found >= len(columns["id"]) or (sheet and sheet.notes)


@given(PLAIN_FILES, st.integers(0, 999))
def test_a_file_that_is_cut_within_a_row_says_so(file, at):
    text = file[1][: 20 + at % (len(file[1]) - 20)].rstrip("\r\n")
    try:
        sheet = read(text.encode())
        said = " ".join(sheet.notes) if len(sheet.rows) else "cut off"
    except ValueError as error:
        said = str(error)
    assert "cut off" in said


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize(
    "marks", [{100: '"see chart'}, {100: '"', 101: '"'}, {100: '"a', 200: '"b"'}, {299: '"a'}]
)
def test_an_open_quotation_mark_is_named_by_its_row(run, separator, marks):
    header, *rows = CSV.splitlines()
    lines = [f"{header},note", *(f"{row},{marks.get(i, 'ok')}" for i, row in enumerate(rows))]
    Path("t.csv").write_bytes("\n".join([*lines, ""]).replace(",", separator).encode())
    status, _, err = run("fit", "t.csv", *FLAGS)
    assert status == 1
    assert f"row {min(marks) + 2}, has a quotation mark that is left open" in err


def test_one_column_keeps_a_row_whose_value_is_missing():
    sheet = read(b'age\n40\n""\n50\n\n', ["age"])
    assert sheet.rows.tolist() == [2, 3, 4]


def long_line(path):
    with open(path, "wb") as file:
        file.write(CSV.encode() + b"x" * 2**25)
        file.truncate(2**30)  # The rest takes no room on disk.


def inflating(path):
    openpyxl.Workbook().save(path)
    with (
        zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as book,
        book.open("xl/sharedStrings.xml", "w") as part,
    ):
        for _ in range(100):
            part.write(b" " * 2**20)


def wide(path):
    with open(path, "wb") as file:
        file.write(",".join(f"c{j}" for j in range(100_000)).encode() + b"\n")
        file.truncate(2**30)


def far_corner(path):
    book = openpyxl.Workbook()
    book.active.append(CSV.split("\n")[0].split(","))
    for row in range(2, 5000):
        book.active.cell(row, 1, row)
    book.active["XFD2"] = 1
    book.save(path)


# The cap is 256 MiB over what the imports took.
CAPPED = """
import resource, sys, openpyxl, pandas, sitr.cli._fit
taken = int(open("/proc/self/status").read().split("VmData:")[1].split()[0]) * 1024
resource.setrlimit(resource.RLIMIT_DATA, (taken + 2**28,) * 2)
sys.exit(sitr.cli.main(sys.argv[1:]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.parametrize(
    ("write", "message"),
    [
        (long_line, "a line of over 16 MiB"),
        (inflating, "the limit is 100-fold"),
        (wide, "100,000 columns or more, and the limit is 65,536"),
        (far_corner, "empty cells"),
    ],
)
def test_input_past_a_limit_is_refused_under_a_cap_on_memory(tmp_path, write, message):
    write(path := tmp_path / "t")
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, "fit", path, *FLAGS], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert message in done.stderr


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="no /dev/fd")
def test_an_output_that_is_already_open_keeps_what_it_holds(run, clean):
    run("fit", "clean.csv", *FLAGS, "--save", "rule.json")
    Path("log").write_text("earlier\n")
    with open("log", "a") as log:
        os.symlink(f"/dev/fd/{log.fileno()}", "link")
        assert run("predict", "rule.json", "clean.csv", "--output", "link")[0] == 0
        log.write("later\n")
    lines = Path("log").read_text(encoding="utf-8").splitlines()
    assert (lines[0], len(lines), lines[-1]) == ("earlier", 303, "later")


ROWS = [f"ok,{age},{age / 3:.1f}" for age in range(20, 40)]


@pytest.mark.parametrize(
    "lines",
    [
        ['age,bmi,"note', *(row[3:] + ",ok" for row in ROWS), '50,20,6"', "51,21,ok"],
        ["note,age,bmi", '"tall, thin,19,20', *ROWS, '6",50,20', *ROWS],
    ],
)
def test_rows_between_two_stray_marks_are_noticed_wherever_the_first_is(lines):
    with pytest.raises(ValueError, match="quotation mark that is left open"):
        read("\n".join([*lines, ""]).encode(), ["age", "bmi"])


def test_a_cell_that_lists_numbers_on_a_new_line_is_one_cell():
    text = b'age,bmi,note\n40,22,"visits on days\n1, 8, 15"\n50,23,none\n\n2024\n'
    assert read(text, ["age"]).rows.tolist() == [2, 4]
