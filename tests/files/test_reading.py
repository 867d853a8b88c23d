"""A file as people really save it gives the same result as a clean one."""

import csv
from pathlib import Path

import pandas as pd
import pytest
from trial_files import CSV, FLAGS, FRAME, WRITERS


def as_csv(**options):
    return FRAME.to_csv(index=False, **options)


HEADER, BODY = CSV.split("\n", 1)
TEXTS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16 unmarked": as_csv(sep="\t").encode("utf-16-be"),
    "Windows": CSV.replace("\n", "\r\n").encode("cp1252"),
    "old Mac lines": CSV.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + as_csv(sep=";", decimal=","),
    "quoted decimal commas": as_csv(decimal=","),
    "padded": CSV.replace(",", " \xa0,  "),
    "dots": as_csv(na_rep="."),
    "NA": as_csv(na_rep="NA", quoting=csv.QUOTE_ALL),
    "empty rows": CSV.replace("\n", "\n\n,,,,,\n"),
    "title and footnote": f"Trial 7, final\nscore,of the arm\n\n{CSV}\nSource: the registry\n",
    "letter case": f"{HEADER.upper()}\n{BODY.replace('drug', 'DRUG', 5).replace('Os', 'os', 3)}",
    "trailing commas": CSV.replace("\n", ",\n"),
    "minus signs": CSV.replace("-", "\u2212"),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_as_people_save_it(run, clean, kind):
    content = TEXTS[kind]
    Path("trial.CSV").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert run("fit", "trial.CSV", *FLAGS, "--json")[:2] == (0, clean)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_bytes(run, clean, name):
    WRITERS[name](name)
    assert run("fit", name, *FLAGS, "--json", "--save", "rule.json")[:2] == (0, clean)
    own, plain = (run("predict", "rule.json", file)[1].splitlines() for file in (name, "clean.csv"))
    assert [row.split(",")[-1] for row in own] == [row.split(",")[-1] for row in plain]


def replaced(column, row, value):
    frame = FRAME.astype(object)
    frame.loc[row, column] = value
    return frame.to_csv(index=False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (replaced("age", 20, "unknown"), "'age' should hold numbers, but row 22 holds 'unknown'"),
        (replaced("score", 0, "lost"), "'score' should hold numbers, but row 2 holds 'lost'"),
        (replaced("age", 10, "inf"), "first: row 12"),
        (FRAME.assign(age=FRAME.age.astype(str) + " y").to_csv(), "'age' should hold numbers"),
        ("age,weight,site,arm,score\n" + '1,"1,234",a,b,1\n' * 9, "--decimal"),
        (CSV.replace("Oslo", "Oslo, Norway", 1), "has 7 cells, but the header has 6"),
        (CSV.replace("id,", "AGE ,", 1).replace(",age", ",Age"), "2 columns named 'age'"),
        (CSV.replace("weight", "wieght"), "no column 'weight'. Did you mean 'wieght'"),
        (CSV[:-30], "cells"),
        (HEADER, "no rows of data"),
        ("", "no rows of data"),
        ("PAR1 and then nothing", "cannot be read as a .parquet file"),
        ("\x1f\0\x08" * 9 + "x" * 900, "not a text table"),
    ],
    ids=lambda value: value[:25],
)
def test_a_faulty_file_gets_one_line_that_names_the_cause(run, content, message):
    Path("trial.csv").write_bytes(content.encode())
    status, out, err = run("fit", "trial.csv", *FLAGS)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


def test_one_bad_byte_does_not_change_the_encoding(run):
    Path("trial.csv").write_bytes(CSV.encode().replace(b"Oslo", b"Os\xfflo", 1))
    assert "damaged character in line" in run("fit", "trial.csv", *FLAGS)[2]


def test_two_sheets_with_the_data_need_a_choice(run, clean):
    with pd.ExcelWriter("trial.xlsx") as book:
        FRAME[:100].to_excel(book, sheet_name="Interim")
        FRAME.to_excel(book, sheet_name="Final")
    assert "--sheet" in run("fit", "trial.xlsx", *FLAGS)[2]
    assert run("fit", "trial.xlsx", *FLAGS, "--sheet", "final", "--json")[1] == clean
