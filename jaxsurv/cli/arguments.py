"""The command line's grammar. Options carry the names of the library's keywords."""

import argparse
import csv
import re
from collections.abc import Callable
from typing import Any, NoReturn

from jaxsurv import __version__

READING = ("encoding", "delimiter", "decimal", "skip", "missing", "names", "text")
LOOKS = ("xlabel", "ylabel", "xlim", "landmark", "percent", "greyscale")
_MOST_IN_RANGE = 1_000_000


def time_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def numbers(text: str) -> list[float]:
    """Read `0,30,90`, in which an item may be a range `first:last:step`."""
    values: list[float] = []
    try:
        for item in text.split(","):
            first, *rest = map(float, item.split(":"))
            count = int((rest[0] - first) / rest[1] + 1e-9) + 1 if rest else 1
            if not 0 < count <= _MOST_IN_RANGE or len(rest) > 2:
                raise ValueError
            values += [first + step * rest[1] for step in range(count)] if rest else [first]
    except (ValueError, IndexError, ArithmeticError):
        raise argparse.ArgumentTypeError(
            f"write numbers as 0,30,90 or first:last:step, not {text!r}"
        ) from None
    return values


def _columns(text: str) -> list[str]:
    """Read `a,b,c`, in which a name with a comma is quoted."""
    return next(csv.reader([text.replace("\n", " ")], skipinitialspace=True))


def _penalty(text: str) -> Any:
    return text if text == "firth" else float(text)


def _varying(text: str) -> tuple[str, Any]:
    term, _, how = text.partition("=")
    if "t" in how:
        return term, how
    return term, int(how) if how.isdecimal() else numbers(how.strip("[],"))


def _assignment(text: str) -> tuple[str, str]:
    """A backslash keeps an equals sign in the name."""
    name, *value = re.split(r"(?<!\\)=", text, maxsplit=1)
    if not (name.strip() and value and value[0].strip()):
        raise argparse.ArgumentTypeError(f"write NAME=..., not {text!r}")
    return name.strip().replace("\\=", "="), value[0]


def _step(text: str) -> tuple[str, float]:
    name, _, step = text.rpartition("=")
    try:
        return _assignment(f"{name}={step}")[0], float(step)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write a step as age=10, not {text!r}") from None


def _count_or(other: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: int(text) if text.isdecimal() else other(text)


def _weighting(text: str) -> Any:
    name, _, powers = text.partition(":")
    return (name, *numbers(powers)) if powers else name


_OPTIONS: dict[str, dict[str, Any]] = {
    "strata": {"metavar": "COLUMN", "help": "groups with their own baselines"},
    "offset": {"metavar": "COLUMN", "help": "a known part of the linear predictor"},
    "cluster": {"metavar": "COLUMN", "help": "groups of dependent rows"},
    "weights": {"metavar": "COLUMN", "help": "sampling weights"},
    "counts": {"metavar": "COLUMN", "help": "how many subjects each row stands for"},
    "subject": {"metavar": "COLUMN", "help": "identifies the (start, stop] rows of one subject"},
    "robust": {"action": argparse.BooleanOptionalAction, "help": "use the sandwich variance"},
    "merge_times": {
        "action": argparse.BooleanOptionalAction,
        "help": "tie times equal up to round-off",
    },
    "ties": {"help": "efron (default), breslow or, for cox, exact-discrete or exact-marginal"},
    "varying": {
        "type": _varying,
        "action": "append",
        "metavar": "TERM=HOW",
        "help": "a df, as in age=2; cut points, as in age=365, or age=365,730; or 'age=log(t)'",
    },
    "penalty": {"type": _penalty, "help": "a ridge's strength or, for Cox, firth"},
    "init": {"type": numbers, "help": "starting coefficients"},
    "max_iter": {"type": int, "help": "the most Newton steps"},
    "device": {"help": "cpu or gpu"},
    "precision": {"help": "float64 (default) or mixed"},
    "conf": {"help": "log-log, log, plain, logit or arcsine"},
    "level": {"type": float, "help": "the confidence level (0.95)"},
    "given": {
        "type": time_or_column,
        "metavar": "TIME",
        "help": "condition on no event by this time; for predict, also a column",
    },
    "times": {"type": numbers, "help": "such as 365,730 or 0:1825:365"},
    "breaks": {"type": numbers, "help": "limits of the intervals, such as 0,90,365 or 0:1825:365"},
    "withdrawals": {"help": "half, full or none of the interval at risk"},
    "weighting": {
        "type": _weighting,
        "help": "gehan-wilcoxon, tarone-ware, peto or fleming-harrington:P,Q",
    },
    "trend": {
        "type": numbers,
        "nargs": "?",
        "const": True,
        "metavar": "SCORES",
        "help": "test for trend",
    },
    "horizon": {"type": float, "help": "censor everyone at this time"},
    "baseline": {"help": "step (default), a formula in t, or cubic-linear"},
    "join": {"type": numbers, "help": "the cubic-linear join, or candidates; estimated by default"},
    "quantity": {
        "choices": ["survival", "cumulative-hazard", "hazard", "incidence", "probability"],
        "help": "by default survival or, for several kinds of event, incidence or probability",
    },
    "extend": {"action": "store_true", "help": "carry a Cox or Kaplan-Meier curve past follow-up"},
    "plot": {"metavar": "FILE", "help": "draw to a .png, .svg or .pdf file"},
    "dpi": {"type": int, "help": "the plot's resolution (150)"},
    "report": {
        "action": "append",
        "metavar": "FILE",
        "help": "write the manuscript's table to a .docx, .xlsx, .html, .tex, .md or .csv file",
    },
    "crude": {"action": "store_true", "help": "add crude ratios to the report and the plot"},
    "per": {"type": _step, "action": "append", "metavar": "NAME=STEP", "help": "such as age=10"},
    "label": {
        "type": _assignment,
        "action": "append",
        "metavar": "NAME=TEXT",
        "help": "what a report or plot calls a column or, as in sex:F=Women, a level",
    },
    "test_ph": {
        "nargs": "?",
        "const": "km",
        "choices": ["km", "rank", "identity", "log"],
        "help": "test proportional hazards, on this scale of time (km)",
    },
    "restricted_mean": {"type": float, "metavar": "TAU", "help": "give means up to this time"},
    "xlabel": {"metavar": "TEXT", "help": "such as 'Days since transplant'"},
    "ylabel": {"metavar": "TEXT", "help": "such as 'Graft survival'"},
    "xlim": {"type": numbers, "metavar": "FROM,TO", "help": "the limits of the time axis"},
    "landmark": {"type": float, "metavar": "TIME", "help": "start the plot's curves again here"},
    "percent": {"action": "store_true", "help": "mark the plot's axis in percent"},
    "greyscale": {"action": "store_true", "help": "draw in dashes and greys"},
    "cause": {"help": "the kind of event"},
    "terminal": {"action": "append", "metavar": "CAUSE", "help": "an event that ends the process"},
    "state": {"help": "the column of the state that a row is spent in; in predict, a state"},
    "initial": {"metavar": "STATE", "help": "where a patient starts"},
    "rho": {"type": float, "help": "the power of 1 - incidence that weights each time (0)"},
    "censoring": {"metavar": "COLUMN", "help": "groups with their own censoring distribution"},
    "terms": {
        "type": _assignment,
        "action": "append",
        "metavar": "WHICH=TERMS",
        "help": "other terms for a cause or a transition, such as 2=age or ill:well=age",
    },
    "shared": {"action": "append", "metavar": "TERM", "help": "with one coefficient for all"},
    "time_lost": {"type": float, "metavar": "TAU", "help": "give the time lost up to this time"},
    "time_in_state": {"type": float, "metavar": "TAU", "help": "give mean stays up to this time"},
    "stacked": {"action": "store_true", "help": "pile up the curves"},
    "area": {"action": "store_true", "help": "take the restricted mean, or the time lost"},
    "by": {"metavar": "COLUMN", "required": True, "help": "the facilities"},
    "null": {"help": "what flags are judged against: empirical (default) or poisson"},
    "min_expected": {"type": float, "help": "suppress facilities with fewer expected events"},
    "min_patients": {"type": int, "help": "suppress facilities with fewer patients"},
    "frailty": {"help": "after a frailty model: known (default), typical or averaged"},
    "effects": {"action": "store_true", "help": "give and draw a frailty's groups instead"},
    "l1_ratio": {"type": float, "help": "from 0, a ridge, to 1, the lasso (default)"},
    "lambdas": {"type": _count_or(numbers), "help": "how many (50), or a list such as 0.1,0.01"},
    "min_ratio": {"type": float, "help": "the last penalty over the first"},
    "unpenalised": {"action": "append", "metavar": "TERM", "help": "always keep it; repeatable"},
    "standardise": {
        "action": argparse.BooleanOptionalAction,
        "help": "penalise columns at unit variance (default)",
    },
    "folds": {"type": _count_or(str), "help": "how many (10), or a column of labels"},
    "seed": {"type": int, "help": "draws the folds or the resamples (0)"},
    "at": {"metavar": "LAMBDA", "help": "best (default), 1se, or a number"},
    "tolerance": {"type": float, "help": "for the conditions of optimality (1e-7)"},
    "ancillary": {
        "type": _assignment,
        "action": "append",
        "metavar": "PARAMETER=TERMS",
        "help": "such as scale=sex",
    },
    "cure": {"metavar": "TERMS", "help": "for the log odds of never failing, or 1"},
    "background": {"metavar": "COLUMN", "help": "the population's death rate"},
    "df": {"type": int, "help": "the baseline's degrees of freedom (3)"},
    "scale": {"help": "hazard (default), odds or normal"},
    "knots": {"type": numbers, "help": "times, with both boundaries"},
    "families": {"type": _columns, "metavar": "A,B,...", "help": "such as weibull,gamma,odds-3"},
    "until": {"type": float, "metavar": "TIME", "help": "how far the plot extrapolates"},
    "replicates": {"type": int, "help": "bootstrap the bands"},
    "id": {"metavar": "COLUMN", "help": "keep this column beside the results"},
    "save": {"metavar": "MODEL", "help": "keep the result; `jaxsurv predict` takes a regression's"},
    "exact": {
        "action": "store_true",
        "help": "with --save: keep the whole baseline, in a file not to share",
    },
    "cache": {
        "action": argparse.BooleanOptionalAction,
        "help": "keep compiled code between runs (default)",
    },
    "patients": {"type": int, "help": "the size of the simulated registry (200,000)"},
    "rows": {
        "type": numbers,
        "metavar": "N,...",
        "help": "the sizes (1e4,1e5,1e6; on a card 1e5,1e6,1e7), at least 50 for each column",
    },
    "columns": {"type": int, "help": "the number of covariates (20; on a card 50)"},
    "budget": {"type": float, "metavar": "SECONDS", "help": "stop within this time (600)"},
    "only": {"metavar": "FIT,...", "help": "run just these fits, as the table names them"},
    "json": {"metavar": "FILE", "help": "also write the results to this file, as JSON"},
}
_REGRESSION = (
    "strata offset cluster weights counts subject robust penalty init max_iter device level plot "
    "dpi report crude per label save exact cache"
)
_BY_GROUP = (
    "times extend given weights counts cluster subject level merge_times save exact plot dpi "
    "label xlabel ylabel xlim greyscale"
)
_TRANSITIONS = (
    "terms ties varying strata offset cluster weights counts subject robust penalty max_iter "
    "merge_times device level plot dpi report crude per label save exact cache"
)
_COMMANDS = {
    "cox": ("fit a Cox model", f"ties varying test_ph effects {_REGRESSION} merge_times precision"),
    "km": (
        "estimate Kaplan-Meier curves",
        "times extend restricted_mean weights counts cluster subject robust conf level given "
        "merge_times save exact plot dpi label xlabel ylabel xlim landmark percent greyscale",
    ),
    "lifetable": (
        "build an actuarial life table",
        "breaks withdrawals counts conf level merge_times plot dpi",
    ),
    "logrank": ("compare groups", "weighting trend strata counts subject horizon merge_times"),
    "discrete": (
        "fit hazards over intervals",
        f"breaks baseline join withdrawals varying effects {_REGRESSION} merge_times",
    ),
    "parametric": ("fit a parametric model", f"ancillary cure background effects {_REGRESSION}"),
    "flexible": (
        "fit a Royston-Parmar model",
        f"df scale knots varying cure background effects {_REGRESSION.removeprefix('strata')}",
    ),
    "families": (
        "rank parametric families by AIC",
        "families cure background offset counts subject until max_iter device plot dpi save "
        "exact cache",
    ),
    "turnbull": (
        "estimate survival from interval-censored rows",
        "times weights counts cluster replicates seed level max_iter save exact plot dpi label "
        "xlabel ylabel xlim percent greyscale",
    ),
    "incidence": (
        "estimate the cumulative incidence of competing events",
        f"cause time_lost conf {_BY_GROUP} percent stacked",
    ),
    "gray": ("compare groups' cumulative incidence", "cause rho strata counts merge_times"),
    "finegray": (
        "fit a Fine-Gray model",
        "cause censoring varying test_ph strata offset cluster weights counts subject penalty init "
        "max_iter merge_times device level plot dpi report crude per label save exact cache",
    ),
    "causespecific": ("fit a Cox model to each cause", _TRANSITIONS),
    "states": (
        "estimate the chance of being in each state",
        f"state time_in_state conf {_BY_GROUP} percent stacked",
    ),
    "multistate": ("fit a Cox model to each transition", f"state shared {_TRANSITIONS}"),
    "meancount": ("count events that recur", f"cause terminal {_BY_GROUP}"),
    "pseudo": ("give pseudo-values", "times cause area id weights counts subject merge_times"),
    "smr": (
        "compare facilities by standardised mortality ratios",
        "by ties strata offset counts subject null level min_expected min_patients max_iter "
        "merge_times device plot dpi report save exact cache",
    ),
    "path": (
        "select covariates by the lasso or the elastic net",
        "l1_ratio lambdas min_ratio unpenalised standardise folds seed at ties cause strata offset "
        "cluster weights counts subject tolerance max_iter merge_times device plot dpi save exact "
        "cache",
    ),
    "predict": (
        "predict from a saved model",
        "id times quantity cause state initial frailty given extend conf level plot dpi cache",
    ),
    "demo": ("analyse a simulated registry", "patients plot dpi cache"),
    "benchmark": (
        "time fits on a device, and check their answers",
        "device budget only rows columns json",
    ),
}
REGRESSIONS = [name for name, (_, options) in _COMMANDS.items() if "crude" in options.split()]
_SCANNING = (
    "cox",
    "km",
    "lifetable",
    "logrank",
    "discrete",
    "parametric",
    "smr",
    "flexible",
    "finegray",
    "causespecific",
)
_WITHOUT_DATA = ("demo", "benchmark")
_FAMILIES = {
    "discrete": "logit (default), cloglog or poisson",
    "parametric": "weibull (default), exponential, lognormal, loglogistic, gamma, "
    "gompertz or gengamma",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """argparse quotes the arguments as they are."""
        from jaxsurv.errors import printable

        super().error(printable(message))


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        "jaxsurv",
        description="Survival analysis of a data file.",
        epilog='Example: jaxsurv cox cohort.csv "Surv(days, died) ~ age + sex" --plot forest.png',
    )
    top.add_argument("--version", action="version", version=f"jaxsurv {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, options) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        if name == "predict":
            command.add_argument("model", metavar="MODEL", help="a file written by --save")
        if name not in _WITHOUT_DATA:
            command.add_argument(
                "file",
                metavar="FILE",
                help="text, Parquet, Excel, Stata, SAS, SPSS or R data, or a folder",
            )
        if name not in ("predict", *_WITHOUT_DATA):
            command.add_argument(
                "formula", metavar="FORMULA", help='such as "Surv(days, died) ~ sex"'
            )
        if name in _FAMILIES:
            command.add_argument("--family", help=_FAMILIES[name])
        for option in options.split():
            command.add_argument(f"--{option.replace('_', '-')}", **_OPTIONS[option])
        if name != "demo":
            command.add_argument(
                "--format", choices=["table", "csv", "json"], help="of the results on stdout"
            )
        if name not in _WITHOUT_DATA:
            _add_reading(command, name)
    return top


def _add_reading(command: argparse.ArgumentParser, name: str) -> None:
    group = command.add_argument_group("reading FILE", argument_default=argparse.SUPPRESS)
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument(
        "--delimiter",
        type=lambda text: {"tab": "\t", r"\t": "\t", "space": " "}.get(text, text),
        help="one character, tab, or space for any run of spaces",
    )
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    group.add_argument("--skip", type=int, metavar="LINES", help="above the header")
    group.add_argument(
        "--missing",
        action="append",
        metavar="TEXT",
        help="a spelling of a missing value; repeatable",
    )
    for option, purpose in (
        ("names", "of all the columns, if there is no header"),
        ("text", "columns to keep as they are spelt, such as codes"),
    ):
        group.add_argument(
            f"--{option}", type=_columns, action="extend", metavar="A,B,...", help=purpose
        )
    group.add_argument("--sheet", help="the Excel sheet or R object")
    group.add_argument("--labels", action="store_true", help="use Stata's or SPSS's value labels")
    group.add_argument(
        "--derive",
        type=_assignment,
        action="append",
        metavar="NAME=EXPRESSION",
        help="add a column, such as 'years=days/365.25'; repeatable",
    )
    group.add_argument(
        "--where", action="append", metavar="CONDITION", help="keep the rows, such as 'age >= 18'"
    )
    if name != "predict":  # the other models say for themselves why they take no scan
        purpose = "read Parquet or text files in blocks" if name in _SCANNING else argparse.SUPPRESS
        group.add_argument("--scan", action="store_true", help=purpose)
