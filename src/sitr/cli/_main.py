"""The command's arguments, and how it reports errors and warnings."""

import argparse
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any, NoReturn

from sitr._document import printable, shorten
from sitr._progress import has_console
from sitr.exceptions import SitrWarning

_LONGEST_MESSAGE = 600


def say(message: str) -> None:
    line = shorten(printable(" ".join(message.split())), _LONGEST_MESSAGE)
    if has_console():
        print(f"sitr: {line}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if "required" in message and "--covariates" in message:
            message += ". List only columns measured before randomization; later ones bias the rule"
        say(f"error: {message}")
        self.exit(2, f"See '{self.prog} --help'.\n")


class _Version(argparse.Action):
    """Looks the version up only when asked, since that imports numpy."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        print(f"sitr {import_module('sitr._config').version()}")
        parser.exit()


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _some_names(text: str) -> list[str]:
    if not (names := _names(text)):
        raise argparse.ArgumentTypeError("name some columns, or give none")
    return names


def _add_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, Excel, Parquet or a folder of it, SAS, Stata or SPSS",
    )
    reading = parser.add_argument_group("how to read the file, if sitr cannot tell")
    reading.add_argument("--encoding", metavar="NAME", help="the text's encoding, such as cp1250")
    reading.add_argument("--decimal", choices=["point", "comma"], help="the decimal mark")
    reading.add_argument(
        "--sheet", metavar="NAME", help="a workbook's sheet, or an XPT file's member"
    )


def _add_trial(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--outcome",
        metavar="COL",
        required=True,
        help="a measurement, yes or no, a count or a time",
    )
    add("--treatment", metavar="COL", required=True, help="the arm or the dose")
    add(
        "--propensity",
        metavar="P|COL",
        help="the propensity score: the probability of the non-control arm, as a number or a "
        "column; or each arm's, as A=0.5,B=0.25,C=0.25; or the word estimate, if treatment was not "
        "randomized (default: the observed shares)",
    )
    add(
        "--where",
        metavar="COL=VALUE",
        action="append",
        default=[],
        help="use only these rows. If it is repeated, each column must have one of its values",
    )
    add(
        "--id",
        metavar="COL",
        help="the patient's identifier. Two rows for one patient are an error, unless --groups is "
        "given",
    )
    add(
        "--strata",
        metavar="COL",
        action="append",
        help="the strata within which treatment was randomized; repeat it to cross several columns",
    )
    add("--groups", metavar="COL", help="the clusters of a cluster-randomized trial")
    add("--weights", metavar="COL", help="sampling weights")
    add("--frequency", metavar="COL", help="how many identical patients each row stands for")
    add(
        "--received",
        metavar="COL",
        help="whether the treatment was taken, as 1 or 0: gives the complier average causal "
        "effect (CACE)",
    )
    add(
        "--order",
        metavar="A,B,C",
        type=_names,
        default=[],
        help="with --rank: the outcome's values, from low to high",
    )
    add(
        "--event",
        metavar="LABEL",
        action="append",
        help="count this value of the outcome as 1, and others as 0; or with --observed, the value "
        "of that column that is an event. It may be repeated",
    )
    add(
        "--exposure",
        metavar="COL",
        help="the time at risk of each count: with --ratio, gives rate ratios",
    )
    add(
        "--observed",
        metavar="COL",
        help="for a time to an event: the column that says event or censored",
    )
    add(
        "--competing",
        metavar="LABEL",
        action="append",
        default=[],
        help="a value of --observed that is a competing event; it may be repeated",
    )
    add(
        "--missing-outcomes",
        choices=["drop", "weight"],
        help="drop gives the complete-case analysis. weight keeps every patient, by AIPW, and "
        "assumes that outcomes are missing at random given the covariates, the treatment and any "
        "strata (default: drop, unless a rule was fitted with weight)",
    )
    add(
        "--earlier",
        metavar="A,B",
        type=_names,
        default=[],
        help="with --missing-outcomes weight: the outcome at earlier visits, in order",
    )
    add(
        "--cost",
        metavar="C|A=C,B=C",
        help="one cost for every arm except the control, a cost for each arm, or the cost of a "
        "unit of dose. It is in the outcome's units, unless there is a --budget",
    )
    add(
        "--budget",
        metavar="SHARE",
        type=float,
        help="the largest share of patients who may be treated, or the largest mean dose; with "
        "--cost, the largest mean cost",
    )
    add("--json", action="store_true", help="print the results as JSON")


def _make_parser() -> argparse.ArgumentParser:
    parser = _Parser("sitr", description="Who benefits from which treatment in a randomized trial.")
    parser.add_argument(
        "--version", action=_Version, nargs=0, help="show program's version number and exit"
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    demo = command("demo", "Fit a simulated trial, and show the truth beside the findings.")
    demo.add_argument("--report", metavar="FILE.html", help="also write an HTML report")

    fit = command(
        "fit", "Estimate the average treatment effect, the CATE and a treatment rule from a file."
    )
    _add_trial(fit)
    add = fit.add_argument
    add(
        "--covariates",
        metavar="A,B,C",
        required=True,
        type=_some_names,
        help="the columns of baseline covariates, all measured before randomization; or none",
    )
    add(
        "--model",
        choices=["single", "multi"],
        default="single",
        help="model the CATE as a curve in one index (the default), or as a sum of a few terms",
    )
    add("--control", metavar="LABEL", help="the reference arm (default: the first in order)")
    add(
        "--dose-degree",
        metavar="K",
        type=int,
        help="take the treatment as a dose, whose effect is a polynomial of this degree",
    )
    add(
        "--lower-is-better",
        action="store_true",
        help="the outcome is a harm, such as death or pain",
    )
    add_scale = fit.add_mutually_exclusive_group().add_argument
    add_scale("--ratio", action="store_true", help="give ratios of risks, rates or means")
    add_scale(
        "--rank",
        action="store_true",
        help="compare ranks (Mann-Whitney), for an ordinal or heavy-tailed outcome",
    )
    add("--horizon", metavar="T", type=float, help="the time up to which arms are compared")
    add(
        "--target",
        choices=["mean_time", "survival", "risk"],
        default="mean_time",
        help="compare the restricted mean survival time (RMST, the default), survival to the "
        "horizon, or the risk of an event by then. The risk of a harm needs --lower-is-better",
    )
    add(
        "--categorical",
        metavar="A,B",
        type=_names,
        default=[],
        help="covariates or --by columns whose numbers are codes for categories",
    )
    add(
        "--by",
        metavar="COL[=A,B]",
        action="append",
        default=[],
        help="give the effect in this column's subgroups. Unless it is --categorical, numbers are "
        "cut at their quartiles. To choose the cut points, list them: age=50,65 gives up to 50, "
        "over 50 to 65, and over 65. It may be repeated",
    )
    add(
        "--partitioned", action="store_true", help="fit Parquet that is larger than memory, on Dask"
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="a Dask scheduler, for --partitioned (default: a cluster on this machine)",
    )
    add("--report", metavar="FILE.html", help="write an HTML report")
    add("--unit", metavar="WORD", help="the outcome's unit in the report, such as days")
    add(
        "--save",
        metavar="RULE.json",
        help="save the rule, with any cost and budget, for sitr predict and sitr validate",
    )
    _add_file(fit)

    predict = command("predict", "Apply a saved rule to the patients in a file.")
    predict.add_argument("rule", metavar="RULE.json")
    predict.add_argument(
        "--output", metavar="FILE", help=".csv, .tsv, .parquet or .xlsx (default: standard output)"
    )
    predict.add_argument(
        "--expected", action="store_true", help="add the expected outcome under each arm"
    )
    _add_file(predict)

    validate = command("validate", "Evaluate a saved rule on the patients of another trial.")
    validate.add_argument("rule", metavar="RULE.json")
    _add_trial(validate)
    validate.set_defaults(control=None, categorical=[], by=[])
    _add_file(validate)
    return parser


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "there is not enough memory for this file"
    if isinstance(error, ValueError | TypeError | ImportError | OSError):
        return str(error)
    return f"a fault in sitr itself, {type(error).__name__}: {error}"


def _load(command: str, is_program: bool) -> ModuleType:
    """Import a command, with the garbage collector off if sitr is the whole program.

    Imported objects live until the program ends, and scanning them takes a fifth of import time.
    """
    if not (is_program and gc.isenabled()):
        return import_module(f"sitr.cli._{command}")
    gc.disable()
    try:
        with suppress(ImportError):  # Every file needs it, and its reader says so.
            import_module("pandas")
        return import_module(f"sitr.cli._{command}")
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _make_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Warnings wait until the end, so that a failure is its one line and nothing else.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", SitrWarning)
            notes = _load(options.command, is_program=argv is None).run(options)
        print(end="", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except Exception as error:
        say(f"error: {_explain(error)}")
        return 1
    for line in dict.fromkeys([*notes, *(f"warning: {warning.message}" for warning in caught)]):
        say(line)
    return 0
