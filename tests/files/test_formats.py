"""What each kind of file can hide: labels, orders, dates, formulas and missing ends."""

import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xlsxwriter
from trial_files import FLAGS, FRAME, PLAIN, WRITERS, rows_of, write_xls


def findings(run, name, *flags):
    status, out, err = run("fit", name, *FLAGS, "--json", *flags)
    assert status == 0, err
    return json.loads(out)


def refusal(run, name, *flags):
    status, out, err = run("fit", name, *FLAGS, *flags)
    assert (status, out, err.count("\n")) == (1, "", 1)
    return err


@pytest.mark.parametrize("flags", [[], ["--encoding", "latin-1"]])
def test_a_portable_file_is_read(run, flags):
    PLAIN.to_csv("plain.csv", index=False)
    pyreadstat.write_por(PLAIN, "trial.por")
    assert findings(run, "trial.por", *flags) == findings(run, "plain.csv")


BINARY = {
    **{name: write for name, write in WRITERS.items() if name not in ("folder", "text.xls")},
    "trial.por": lambda path: pyreadstat.write_por(PLAIN, path),
    "old.xpt": lambda path: pyreadstat.write_xport(PLAIN, path, file_format_version=5),
}


@pytest.mark.parametrize("name", BINARY)
def test_a_file_that_is_cut_off_never_gives_fewer_rows(run, name):
    BINARY[name](name)
    whole, expected = Path(name).read_bytes(), findings(run, name)
    for size in (len(whole) // 2 + 13, len(whole) * 9 // 800 * 80, len(whole) - 200, 300, 9):
        Path(name).write_bytes(whole[:size])
        status, out, err = run("fit", name, *FLAGS, "--json")
        assert json.loads(out) == expected if status == 0 else name in err


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_library_names_its_members(run, version):
    for name, frame in (("ADAE", PLAIN[["id"]]), ("ADSL", PLAIN), ("ADLB", PLAIN[:100])):
        pyreadstat.write_xport(frame, f"{name}.xpt", table_name=name, file_format_version=version)
    first, *rest = (Path(f"{name}.xpt").read_bytes() for name in ("ADAE", "ADSL", "ADLB"))
    Path("all.xpt").write_bytes(first + b"".join(own[240:] for own in rest))
    assert "['ADAE', 'ADSL', 'ADLB']" in refusal(run, "all.xpt")
    assert findings(run, "all.xpt", "--sheet", "adsl") == findings(run, "ADSL.xpt")


@pytest.mark.parametrize("codes", [("1", "2"), ("01", "02"), ("C", "D")])
def test_codes_that_are_stored_as_text_have_their_labels(run, codes):
    labels = dict(zip(codes, ["control", "drug"], strict=True))
    frame = PLAIN.assign(arm=PLAIN.arm.replace({v: k for k, v in labels.items()}))
    pyreadstat.write_sav(frame, "t.sav", variable_value_labels={"arm": labels})
    found = findings(run, "t.sav")
    assert (found["arms"], found["n_dropped"]) == (["control", "drug"], 3)


@pytest.mark.parametrize(
    ("write", "name", "form"),
    [
        (pyreadstat.write_dta, "t.dta", "%td"),
        (pyreadstat.write_dta, "t.dta", "%tdDD/NN/CCYY"),
        (pyreadstat.write_dta, "t.dta", "%tm"),
        (pyreadstat.write_xport, "t.xpt", "MONYY7."),
        (pyreadstat.write_sav, "t.sav", "MOYR8"),
    ],
)
def test_a_date_or_a_month_is_a_covariate_and_a_label(run, write, name, form):
    frame = PLAIN.assign(day=700.0 + PLAIN.id % 3)
    write(frame, name, variable_format={"day": form})
    frame.to_csv("t.csv", index=False)
    ours, plain = (findings(run, own, "--covariates", "age,day") for own in (name, "t.csv"))
    assert ours["average_effects"] == plain["average_effects"]
    assert findings(run, name, "--strata", "day") == findings(run, "t.csv", "--strata", "day")


def arms_in_parquet(run, arm, write=pq.write_table):
    table = pa.Table.from_pandas(FRAME.drop(columns="arm")).replace_schema_metadata()
    write(table.append_column("arm", arm), "t.parquet")
    return findings(run, "t.parquet")["arms"]


def test_only_a_declared_order_in_parquet_is_kept(run):
    as_r_writes = pa.array(pd.Categorical(FRAME.arm, ["drug", "control"]))
    assert arms_in_parquet(run, as_r_writes) == ["drug", "control"]
    drug_first = pl.from_pandas(FRAME.sort_values("arm", ascending=False))
    drug_first.cast({"arm": pl.Categorical}).write_parquet("polars.parquet")
    assert findings(run, "polars.parquet")["arms"] == ["control", "drug"]
    ordered = pa.array(pd.Categorical(FRAME.arm, ["drug", "control"], ordered=True))
    assert arms_in_parquet(run, ordered) == ["drug", "control"]
    FRAME.assign(arm=pd.Categorical(FRAME.arm, ["drug", "control"])).to_parquet("pandas.parquet")
    assert findings(run, "pandas.parquet")["arms"] == ["drug", "control"]
    enum = pl.from_pandas(FRAME).cast({"arm": pl.Enum(["drug", "control"])})
    enum.write_parquet("polars.parquet")
    assert findings(run, "polars.parquet")["arms"] == ["drug", "control"]


@pytest.mark.parametrize("flags", [[], ["--partitioned"]])
@pytest.mark.parametrize(
    ("bits", "first_row", "control"),
    [("int8", "drug", "drug"), ("int32", "drug", "control"), ("int32", "control", "drug")],
)
def test_an_order_that_only_follows_the_rows_is_not_kept(run, bits, first_row, control, flags):
    """R writes 8 bits, and Arrow's dictionary_encode 32."""
    rows = FRAME.sort_values("arm", ascending=first_row == "control")
    codes = pa.array((rows.arm == "control").to_numpy().astype(bits))
    arm = pa.DictionaryArray.from_arrays(codes, ["drug", "control"])
    table = pa.Table.from_pandas(rows.drop(columns="arm"), preserve_index=False)
    pq.write_table(table.replace_schema_metadata().append_column("arm", arm), "t.parquet")
    assert findings(run, "t.parquet", *flags)["arms"][0] == control


def test_a_folders_names_are_a_column(run):
    FRAME.assign(site=np.array(["042", "42", "7"])[FRAME.id % 3]).to_parquet(
        "t", partition_cols=["site"]
    )
    names = [own["name"] for own in findings(run, "t", "--categorical", "site")["coefficients"]]
    assert names[-2:] == ["site=42", "site=7"]
    assert "part of an input" in refusal(run, "t", "--save", "t/rule.json")


@pytest.mark.parametrize("fault", ["column", "cut", "empty"])
def test_a_folder_that_is_not_one_whole_table_is_refused(run, fault):
    WRITERS["folder"]("t")
    last = Path("t", "part-2.parquet")
    if fault == "column":
        FRAME[200:].drop(columns="age").to_parquet(last)
    else:
        last.write_bytes(last.read_bytes()[: 100 * (fault == "cut")])
    assert "part-2.parquet" in refusal(run, "t")


def with_openpyxl(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([None if pd.isna(cell) else cell for cell in row])
    book.save(path)


def with_xlsxwriter(path, rows):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(rows):
            sheet.write_row(i, 0, [None if pd.isna(cell) else cell for cell in row])


@pytest.mark.parametrize(
    ("write", "name"),
    [(with_openpyxl, "t.xlsx"), (with_xlsxwriter, "t.xlsx"), (write_xls, "t.xls")],
)
def test_a_formula_that_was_never_calculated_is_named_if_it_is_used(run, clean, write, name):
    formulas = [f"=100-{100 - age:.0f}" for age in FRAME.age]
    write(name, rows_of(FRAME.assign(id=formulas)))
    assert run("fit", name, *FLAGS, "--json", "--save", "rule.json")[1] == clean
    write(name, rows_of(FRAME.assign(age=formulas)))
    assert "(cell B2), holds a formula" in refusal(run, name)
    assert "(cell B2), holds a formula" in run("predict", "rule.json", name)[2]


def rewrite_sheet(path, change):
    with (
        zipfile.ZipFile(io.BytesIO(Path(path).read_bytes())) as old,
        zipfile.ZipFile(path, "w", 8) as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if "sheet1" in name else old.read(name))


def test_formulas_with_saved_values_are_those_values(run, clean):
    with xlsxwriter.Workbook("t.xlsx") as book:
        sheet = book.add_worksheet()
        for (i, j), cell in np.ndenumerate(np.array(rows_of(FRAME), object)):
            sheet.write_formula(i, j, "=Z1", None, "nothing" if pd.isna(cell) else cell)
    rewrite_sheet("t.xlsx", lambda xml: xml.replace(b"nothing", b""))
    assert run("fit", "t.xlsx", *FLAGS, "--json")[1] == clean


def test_a_sheets_stated_size_is_not_trusted(run, clean):
    with_openpyxl("t.xlsx", rows_of(FRAME))
    rewrite_sheet("t.xlsx", lambda xml: re.sub(rb'ref="A1:\w+"', b'ref="A1:F100"', xml))
    assert run("fit", "t.xlsx", *FLAGS, "--json")[1] == clean


def as_text(path, rows):
    pd.DataFrame(rows[1:], columns=rows[0]).to_csv(path, index=False)


@pytest.mark.parametrize(
    ("write", "name"), [(with_openpyxl, "t.xlsx"), (write_xls, "t.xls"), (as_text, "t.csv")]
)
@pytest.mark.parametrize(("column", "error"), [("age", "#DIV/0!"), ("site", "#REF!")])
def test_an_error_cell_is_named(run, write, name, column, error):
    write(
        name,
        rows_of(
            FRAME.astype(object).assign(**{column: lambda f: f[column].mask(f.id == 7, error)})
        ),
    )
    assert re.search(f"'{column}', row 9.* the error {error}", refusal(run, name))


def test_not_available_is_missing(run, clean):
    with_openpyxl("t.xlsx", rows_of(FRAME.astype(object).fillna("#N/A")))
    assert run("fit", "t.xlsx", *FLAGS, "--json")[1] == clean


def test_a_labelled_na_is_still_missing(run):
    labels = {"arm": {"NA": "not assigned"}}
    pyreadstat.write_sav(PLAIN.replace({"arm": {"": "NA"}}), "t.sav", variable_value_labels=labels)
    assert findings(run, "t.sav")["arms"] == ["control", "drug"]


def test_a_key_may_be_in_the_files_as_well_as_in_their_folders(run):
    for site, rows in FRAME.groupby("site"):
        Path("t", f"site={site}").mkdir(parents=True)
        rows.to_parquet(Path("t", f"site={site}", "0.parquet"), index=False)
    assert findings(run, "t")["n"] == 297
    oslo = FRAME[FRAME.site == "Oslo"].dropna(subset=["score", "arm"])
    assert findings(run, "t/site=Oslo/0.parquet")["n"] == len(oslo)


def predictions(run, name):
    status, out, err = run("predict", "rule.json", name)
    assert status == 0, err
    return pd.read_csv(io.StringIO(out))


def test_pandas_own_types_pass_through_predict(run):
    FRAME.assign(month=pd.Period("2020-01")).to_parquet("t.parquet")
    findings(run, "t.parquet", "--save", "rule.json")
    assert set(predictions(run, "t.parquet").month) == {"2020-01"}


def test_formulas_filled_down_past_the_table_are_no_patients(run):
    with_openpyxl("t.xlsx", rows_of(FRAME.assign(id="=1+1")) + [["=1+1"]] * 50)
    assert findings(run, "t.xlsx", "--save", "rule.json")["n_dropped"] == 3
    assert predictions(run, "t.xlsx").id.isna().tolist() == [True] * 300


def test_what_may_be_uncalculated_in_part_of_a_column_warns(run):
    write_xls(
        "t.xls", rows_of(FRAME.assign(age=FRAME.age.astype(object).mask(FRAME.id < 9, "=40")))
    )
    assert "9 cells of age hold ''" in run("fit", "t.xls", *FLAGS)[2]


def test_a_design_column_of_formulas_past_the_table_is_not_passed_over(run):
    with_openpyxl("t.xlsx", rows_of(FRAME.assign(id=FRAME.id % 5)) + [["=1+1"]] * 2)
    assert findings(run, "t.xlsx")["n_dropped"] == 3
    assert "holds a formula" in run("fit", "t.xlsx", *FLAGS, "--strata", "id")[2]


def test_a_date_is_the_same_level_in_every_format(run):
    frame = FRAME.assign(site=pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME.id % 3, "D"))
    frame.to_excel("t.xlsx")
    frame.to_csv("t.csv")
    frame.to_parquet("t.parquet")
    findings(run, "t.xlsx", "--categorical", "site", "--save", "rule.json")
    assert not any("unseen" in run("predict", "rule.json", f)[2] for f in ("t.csv", "t.parquet"))
