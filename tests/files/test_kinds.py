"""Dates, odd labels and Arrow's types in a file, and the formats that predict writes."""

import io
import json
import os
import signal
import subprocess
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from trial_files import FLAGS, FRAME, PLAIN

from sitr.files._sheet import Sheet
from sitr.files.cells._cells import Cells
from sitr.files.cells._trained import as_trained
from sitr.trial.tables._encoding import Source

DAY = FRAME.age * 9  # so that the effect follows it
JOINED = pd.Timestamp("2020-01-01") + pd.to_timedelta(DAY, "D")


def fitted(run, name, *flags):
    status, out, err = run("fit", name, *FLAGS, "--json", "--save", "rule.json", *flags)
    assert status == 0, err
    return json.loads(out)


def predicted(run, name):
    status, out, err = run("predict", "rule.json", name)
    assert status == 0, err
    return pd.read_csv(io.StringIO(out))


def as_text(form):
    return lambda name: PLAIN.assign(age=JOINED.dt.strftime(form)).to_csv(name, index=False)


DATED = {
    "iso.csv": as_text("%Y-%m-%d"),
    "clock.csv": as_text("%Y-%m-%dT%H:%M:%S"),
    "british.csv": as_text("%d/%m/%Y"),
    "american.csv": as_text("%m/%d/%y"),
    "named.csv": as_text("%B %d, %Y"),
    "zoned.csv": as_text("%Y-%m-%dT05:30:00+05:30"),
    "sas.csv": as_text("%d%b%Y"),
    "t.parquet": PLAIN.assign(age=JOINED).to_parquet,
    "t.xlsx": PLAIN.assign(age=JOINED).to_excel,
    "t.dta": lambda name: pyreadstat.write_dta(PLAIN.assign(age=JOINED.dt.date), name),
}


@pytest.mark.parametrize("name", DATED)
def test_dates_are_days_in_the_fit_and_in_any_later_file(run, name):
    PLAIN.assign(age=DAY).to_csv("days.csv", index=False)
    fitted(run, "days.csv")
    expected = predicted(run, "days.csv").effect
    for own in {name, "iso.csv", "t.parquet"}:
        DATED[own](own)
    fitted(run, name)
    for own in {name, "iso.csv", "t.parquet"}:
        np.testing.assert_allclose(predicted(run, own).effect, expected, atol=1e-4)
    assert "should hold dates or times, but row 2" in run("predict", "rule.json", "days.csv")[2]
    assert run("validate", "rule.json", name, *FLAGS[:4])[0] == 0


def test_dates_whose_day_may_be_the_month_are_refused(run):
    days = [f"{1 + i % 12:02}/{1 + i % 5:02}/2024" for i in FRAME.id]
    FRAME.assign(age=days).to_csv("t.csv", index=False)
    assert "cannot be told apart" in run("fit", "t.csv", *FLAGS)[2]


@pytest.mark.parametrize("levels", [["5/10/20", "10/20/40", "1/2/4"], ["#", "##", "###"]])
def test_labels_that_look_like_dates_or_errors_are_labels(run, levels):
    FRAME.to_csv("plain.csv", index=False)
    FRAME.replace({"site": dict(zip(FRAME.site.unique(), levels, strict=True))}).to_csv("t.csv")
    each = [fitted(run, name) and predicted(run, name).effect for name in ("plain.csv", "t.csv")]
    np.testing.assert_allclose(*each, atol=1e-4)


def test_a_row_of_hashes_among_numbers_is_still_an_error(run):
    FRAME.assign(age=(FRAME.id % 3).astype(object).mask(FRAME.id < 99, "####")).to_csv("t.csv")
    assert "the error ####" in run("fit", "t.csv", *FLAGS)[2]


@pytest.mark.parametrize(
    ("write", "name", "form"),
    [
        (pyreadstat.write_dta, "t.dta", "%tq"),
        (pyreadstat.write_xport, "t.xpt", "YYQ6."),
        (pyreadstat.write_sav, "t.sav", "QYR8"),
    ],
)
def test_a_quarter_is_its_own_number(run, write, name, form):
    PLAIN.to_csv("t.csv", index=False)
    write(PLAIN, name, variable_format={"age": form})
    assert fitted(run, name) == fitted(run, "t.csv")
    np.testing.assert_allclose(predicted(run, name).effect, predicted(run, "t.csv").effect)


def test_one_impossible_date_spoils_no_other_column_and_a_duration_is_whole(run):
    frame = PLAIN.assign(bad=np.where(PLAIN.id, 0.0, 1e15), seen=86400.0 * 160_000, took=108_000.0)
    forms = {"bad": "DATE11", "seen": "DATE11", "took": "TIME8"}
    pyreadstat.write_sav(frame, "t.sav", variable_format=forms)
    fitted(run, "t.sav")
    row = predicted(run, "t.sav").iloc[0]
    assert pd.Timedelta(row.took) == pd.Timedelta(hours=30)
    assert row.seen == str(np.datetime64("1582-10-14") + 160_000)


def test_a_strict_workbook_is_read(run, clean):
    FRAME.to_excel("usual.xlsx", index=False)
    with zipfile.ZipFile("usual.xlsx") as old, zipfile.ZipFile("t.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            for part in (b"spreadsheetml", b"officeDocument", b"drawingml"):
                usual = b"http://schemas.openxmlformats.org/%s/2006/" % part
                content = content.replace(usual, b"http://purl.oclc.org/ooxml/%s/" % part)
            new.writestr(name, content)
    assert run("fit", "t.xlsx", *FLAGS, "--json")[1] == clean


def test_dasks_parts_are_in_order_and_its_index_is_no_column(run, clean):
    dd.from_pandas(FRAME, npartitions=25).to_parquet("parts")
    assert run("fit", "parts", *FLAGS, "--json", "--save", "rule.json")[1] == clean
    table = predicted(run, "parts")
    assert (list(table)[:6], table.id.tolist()) == (list(FRAME), FRAME.id.tolist())


def with_arrows_types(name):
    table = pa.Table.from_pandas(FRAME).replace_schema_metadata()
    exact = [None if pd.isna(value) else Decimal(str(value)) for value in FRAME.weight]
    changed = {"weight": pa.array(exact, pa.decimal128(5, 1)), "id": table["id"].cast("f4")}
    changed |= {own: pa.array(table[own].to_pylist(), pa.string_view()) for own in ("site", "arm")}
    try:
        pq.write_table(pa.table({own: changed.get(own, table[own]) for own in FRAME}), name)
    except pa.ArrowNotImplementedError:
        pytest.skip("this pyarrow cannot write string views")


def test_decimals_and_string_views_are_read_in_memory_and_on_partitions(run, clean):
    with_arrows_types("t.parquet")
    assert (
        fitted(run, "t.parquet") == fitted(run, "t.parquet", "--partitioned") == json.loads(clean)
    )
    assert len(predicted(run, "t.parquet")) == 300


@pytest.mark.parametrize("name", ["t.parquet", "t.dta"])
def test_single_precision_means_the_decimals_that_it_prints_as(run, name):
    frame = PLAIN.assign(arm=np.float32([0.1, 0.7])[PLAIN.id % 2])
    frame = frame.assign(age=np.float32([0.1, 0.2, 0.3])[PLAIN.id % 3])
    frame.to_parquet(name) if name == "t.parquet" else frame.to_stata(name)
    found = fitted(run, name, "--control", "0.7", "--by", "age")
    groups = [row["group"] for row in found["subgroups"][0]["effects"]]
    assert (found["arms"], groups) == ([0.7, 0.1], [0.1, 0.2, 0.3])


def test_a_file_without_covariates_gives_the_difference_in_means(run, clean):
    found = fitted(run, "clean.csv", "--covariates", "none", "--report", "report.html")
    difference = FRAME.groupby("arm").score.mean().diff().iloc[1]
    assert found["average_effects"][0]["estimate"] == pytest.approx(difference, abs=0.01)
    assert set(predicted(run, "clean.csv").recommended) == {"drug"}
    assert run("validate", "rule.json", "clean.csv", *FLAGS[:4])[0] == 0
    assert "(none)" not in Path("report.html").read_text() + json.dumps(found)


NOTES = ["=1+1", "042", "a\tb", "-x", "\x07_x0041_", "#N/A"] * 50
READERS = {
    "out.parquet": pd.read_parquet,
    "out.xlsx": lambda name: pd.read_excel(name, dtype={"code": object}, keep_default_na=False),
    "out.tsv": lambda name: pd.read_csv(name, sep="\t", dtype={"code": str}),
}


@pytest.mark.parametrize("source", ["t.csv", "t.parquet", "t.sav"])
@pytest.mark.parametrize("name", READERS)
def test_predict_writes_the_format_that_is_named_and_text_stays_text(run, source, name):
    frame = PLAIN.assign(note=NOTES, code=["042", "42", "123456789012345678"] * 100)
    writers = {"t.csv": frame.to_csv, "t.parquet": frame.to_parquet}
    writers.get(source, lambda own: pyreadstat.write_sav(frame, own))(source)
    fitted(run, source)
    assert run("predict", "rule.json", source, "--output", name)[0] == 0
    table, expected = READERS[name](name), predicted(run, source)
    np.testing.assert_allclose(table[["age", "effect"]], expected[["age", "effect"]])
    assert table.code.tolist() == frame.code.tolist()
    assert table.recommended.tolist() == expected.recommended.tolist()
    if name == "out.parquet":
        assert table.note.tolist() == NOTES
    if name == "out.xlsx":
        cells = list(openpyxl.load_workbook(name).active.iter_cols())[list(table).index("note")]
        assert {cell.data_type for cell in cells} == {"s"}
        assert [openpyxl.utils.escape.unescape(cell.value) for cell in cells[1:5]] == NOTES[:4]


def test_an_unknown_ending_or_a_read_only_file_is_refused(run, clean):
    fitted(run, "clean.csv")
    status, _, err = run("predict", "rule.json", "clean.csv", "--output", "out.dta")
    assert (status, "does not write" in err, Path("out.dta").exists()) == (1, True, False)
    (kept := Path("kept.csv")).write_text("old")
    kept.chmod(0o444)
    status, _, err = run("predict", "rule.json", "clean.csv", "--output", "kept.csv")
    assert (status, "read-only" in err, kept.read_text()) == (1, True, "old")


@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_a_write_that_is_terminated_leaves_no_file(tmp_path):
    code = (
        "import os, signal, time; from sitr._atomic import replacing\n"
        "with replacing('out'): os.kill(os.getpid(), signal.SIGTERM); time.sleep(30)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == -signal.SIGTERM
    assert list(tmp_path.iterdir()) == []


def test_a_birth_date_without_its_century_is_refused(run):
    born = pd.Timestamp("1950-01-01") + pd.to_timedelta(DAY * 20, "D")
    PLAIN.assign(age=born.dt.strftime("%d-%b-%y")).to_csv("t.csv", index=False)
    assert "century cannot be told" in run("fit", "t.csv", *FLAGS)[2]


@pytest.mark.parametrize(
    "column",
    [
        pd.to_timedelta(DAY - 400, "h"),
        (JOINED + pd.to_timedelta(DAY, "min")).dt.time,
        JOINED.dt.tz_localize("Asia/Kolkata"),
    ],
)
def test_a_rule_reads_the_times_that_predict_writes(run, column):
    PLAIN.assign(age=column).to_parquet("t.parquet")
    fitted(run, "t.parquet")
    assert run("predict", "rule.json", "t.parquet", "--output", "out.csv")[0] == 0
    first = pd.read_csv("out.csv").effect
    assert first.std() > 0
    assert predicted(run, "out.csv").effect.to_numpy() == pytest.approx(first)


@pytest.mark.parametrize("levels", [["10:00:00", "06:00:00"], [36 * 10**12, 108 * 10**12]])
def test_an_earlier_rule_knows_its_durations(levels):
    spans = np.array([30, 10], "m8[h]").astype("m8[ns]")
    cells = Cells(Sheet("t", ["took"], [spans], np.arange(2)), "took", None)
    assert list(as_trained(cells, Source("took", tuple(levels)))) == levels[::-1]


def test_labels_that_are_alike_in_single_precision_or_beside_hashes_stay_apart(run):
    for levels in ([1234567.125, 1234567.1, 2.5], ["1", "a", "###"]):
        PLAIN.assign(age=np.array(levels)[PLAIN.id % 3]).to_csv("t.csv", index=False)
        fitted(run, "t.csv", "--categorical", "age")
        saved = json.loads(Path("rule.json").read_text())["columns"]
        assert set(next(own["levels"] for own in saved if own["name"] == "age")) == set(levels)


def test_an_empty_list_of_covariates_is_a_slip(run, clean):
    assert "or give none" in run("fit", "clean.csv", *FLAGS, "--covariates", " ,")[2]


@pytest.mark.parametrize(
    ("cells", "flags", "expected"),
    [
        (["0,5", "NA"], [], [0.5, None]),
        (["1.234", "2.345"], [], ["1.234", "2.345"]),
        (["1.234", "2.345"], ["--decimal", "comma"], ["1.234", "2.345"]),
        (["1.234", "2.345"], ["--decimal", "point"], [1.234, 2.345]),
        (["250.10", "250.1"], [], ["250.10", "250.1"]),
        (["1E5", "2E3"], [], ["1E5", "2E3"]),
        (["123456789012345678", "1.5"], [], ["123456789012345678", "1.5"]),
    ],
)
def test_text_becomes_numbers_in_parquet_only_where_nothing_is_lost(run, cells, flags, expected):
    PLAIN.to_csv("clean.csv", index=False)
    fitted(run, "clean.csv", "--covariates", "age")
    pd.DataFrame({"age": [40, 50], "own": cells}).to_csv("t.csv", sep=";", index=False)
    assert run("predict", "rule.json", "t.csv", "--output", "out.parquet", *flags)[0] == 0
    assert pq.read_table("out.parquet")["own"].to_pylist() == expected


def test_a_workbook_shows_parquets_values(run, clean):
    fitted(run, "clean.csv", "--covariates", "age")
    row = {"age": 40, "month": pd.Period("2020-01"), "fee": Decimal("1.25"), "odd": "a\uffff"}
    row |= {"took": pd.Timedelta(hours=30), "dose": np.float32(0.1)}
    pd.DataFrame([row]).astype({"dose": "float32"}).to_parquet("t.parquet")
    assert run("predict", "rule.json", "t.parquet", "--output", "out.xlsx")[0] == 0
    shown = list(openpyxl.load_workbook("out.xlsx").active.values)[1][:6]
    assert shown == (40, "2020-01", 1.25, "a_xFFFF_", pd.Timedelta(hours=30), 0.1)
