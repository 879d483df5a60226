"""The command line: results on stdout, messages on stderr."""

import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import methodcaller
from typing import Any

from jaxsurv.cli.arguments import LOOKS, REGRESSIONS, parser

_FLAGS = (
    "encoding|delimiter|decimal|skip|missing|sheet|max_iter|penalty|given|subject|breaks|ties|init"
    "|l1_ratio|lambdas|min_ratio|folds|device|terminal|(?:cause|state)(?=`:|` must be one)"
    "|(?:names|text|labels)(?==)"  # without the sign, these may well be columns
)


def _say(kind: str, message: object) -> None:
    from jaxsurv.errors import printable

    def as_flag(match: re.Match[str]) -> str:
        value = "" if match[2] == "True" else (match[2] or "").strip("[]")
        return f"--{match[1].replace('_', '-')} {value}".strip()

    text = re.sub(rf"`({_FLAGS})(?:=([^`]*))?`", as_flag, str(message))
    print(printable(f"jaxsurv: {kind}: {text}"), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, 3 for an unusual fit, 4 for a wrong answer."""
    options = vars(parser().parse_args(arguments))
    # Imported only now, so that --help is instant.
    from jaxsurv.errors import ConvergenceError, DataError

    os.environ.setdefault("MPLBACKEND", "Agg")
    if hasattr(sys.stdout, "reconfigure"):
        # A file or pipe gets UTF-8, whatever the locale; a terminal gets what it can show.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            return _run(options)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (DataError, ConvergenceError, OSError, MemoryError) as error:
            _say("error", str(error) or "There is not enough memory. Try --scan.")
            return 3 if isinstance(error, ConvergenceError) else 2
        except KeyboardInterrupt:
            return 130


@contextmanager
def _storing_kernels(wanted: bool | None) -> Iterator[None]:
    """Let a flag overrule the environment, for this command alone."""
    name = "JAXSURV_NO_CACHE"
    before = os.environ.get(name)
    if wanted is not None:
        os.environ[name] = "0" if wanted else "1"
    try:
        yield
    finally:
        os.environ.pop(name, None)
        os.environ.update({} if before is None else {name: before})


def _require_use(options: dict[str, Any], command: str, plot: str | None) -> None:
    """Refuse an option that would shape nothing."""
    from jaxsurv.errors import DataError

    if not 20 <= options.get("dpi", 150) <= 2400:
        raise DataError(f"--dpi must lie between 20 and 2400; got {options['dpi']}.")
    for name in (
        name
        for name in (*LOOKS, "stacked", "until", "dpi", "label", "per", "crude")
        if name in options
    ):
        in_report = command in REGRESSIONS and name != "dpi"
        if plot is None and not (in_report and "report" in options):
            raise DataError(f"--{name} needs --plot{' or --report' * in_report}.")


def _run(options: dict[str, Any]) -> int:
    from jaxsurv.cli import commands, competing, hazards, output
    from jaxsurv.errors import DataError, printable

    name, form = options.pop("command"), options.pop("format", "table")
    plot = options.pop("plot", "jaxsurv-demo.png" if name == "demo" else None)
    record = options.get("json")
    inputs = [options[key] for key in ("file", "model") if key in options]
    output.check_targets(plot, options.get("save", record), options.get("report", []), inputs)
    _require_use(options, name, plot)
    exact = options.pop("exact", False)
    if exact and "save" not in options:
        raise DataError("--exact needs --save.")
    if "save" in options:
        options["save"] = methodcaller("save", options["save"], exact=exact)
    dpi = options.pop("dpi", 150)
    evaluating = options.get("max_iter") == 0
    with _storing_kernels(options.pop("cache", False if name == "benchmark" else None)):
        result, draw = (vars(commands) | vars(competing) | vars(hazards))[name](options)
    for note in output.unshown_notes(result, form):
        _say("note", note)
    if record is not None:
        output.write_json(result, record)
    output.show(result, form)
    sys.stdout.flush()
    if plot is not None:
        output.write_plot(draw().figure, plot, dpi)
        print(printable(f"Wrote {plot}"), file=sys.stderr)
    return result.status if result.facts.get("converged", True) or evaluating else 3
