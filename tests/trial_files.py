"""A small trial as a file, for the command line's tests."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import xlwt

FLAGS = ["--outcome", "score", "--treatment", "arm", "--covariates", "age,weight,site"]


def make_frame(n=300):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": np.arange(n),
            "age": rng.integers(20, 80, n).astype(float),
            "weight": rng.normal(70, 10, n).round(1),
            "site": rng.choice(["Genève", "Oslo", "Zürich"], n),
            "arm": rng.choice(["control", "drug"], n),
        }
    )
    gain = (frame.age - 50) / 10 + (frame.site == "Oslo")
    frame["score"] = ((frame.arm == "drug") * gain + rng.normal(size=n)).round(2)
    frame.loc[[3, 40], "score"] = frame.loc[[5, 6, 7], "weight"] = np.nan
    frame.loc[9, "arm"] = None
    return frame


FRAME = make_frame()
CSV = FRAME.to_csv(index=False, lineterminator="\n")


def coded(writer):
    """Write arms and sites as codes with value labels."""

    def write(path):
        labels = {
            c: dict(enumerate(sorted(FRAME[c].dropna().unique()), 1)) for c in ("arm", "site")
        }
        codes = {
            c: FRAME[c].map({v: k for k, v in labels[c].items()}).astype(float) for c in labels
        }
        writer(FRAME.assign(**codes), path, variable_value_labels=labels)

    return write


def workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["read me"]}).to_excel(book, sheet_name="About")
        FRAME.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)


def write_xls(path, rows):
    sheet = (book := xlwt.Workbook()).add_sheet("Data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if isinstance(cell, str) and cell.startswith("#"):
                sheet.row(i).set_cell_error(j, cell)
            elif isinstance(cell, str) and cell.startswith("="):
                sheet.write(i, j, xlwt.Formula(cell[1:]))
            elif not pd.isna(cell):
                sheet.write(i, j, cell)
    book.save(path)


def rows_of(frame):
    return [list(frame), *frame.astype(object).to_numpy().tolist()]


def unpack_sas(path):
    """The arms and sites are codes, with the formats ARMF8. and $SITEF1. of a catalogue."""
    for name, target in (("trial.sas7bdat", path), ("formats.sas7bcat", "formats.sas7bcat")):
        packed = Path(__file__).parent / "files" / "sas" / f"{name}.gz"
        Path(target).write_bytes(gzip.decompress(packed.read_bytes()))


def folder(path):
    Path(path).mkdir()
    for part, start in enumerate(range(0, len(FRAME), 100)):
        FRAME[start : start + 100].to_parquet(Path(path, f"part-{part}.parquet"))
    Path(path, "_SUCCESS").touch()


PLAIN = FRAME.fillna({"arm": ""}).replace({"Genève": "Geneve", "Zürich": "Zurich"})
WRITERS = {
    "trial.xls": lambda path: write_xls(path, [["Trial 7"], [], *rows_of(FRAME)]),
    "trial.sas7bdat": unpack_sas,
    "trial.zsav": coded(
        lambda *given, **labels: pyreadstat.write_sav(*given, compress=True, **labels)
    ),
    "folder": folder,
    "trial.xlsx": workbook,
    "trial.parquet": FRAME.astype({"site": "category"}).to_parquet,
    "trial.dta": coded(pyreadstat.write_dta),
    "trial.sav": coded(pyreadstat.write_sav),
    "trial.xpt": lambda path: pyreadstat.write_xport(FRAME.fillna({"arm": ""}), path),
    "text.xls": lambda path: FRAME.to_csv(path, sep="\t"),
}
