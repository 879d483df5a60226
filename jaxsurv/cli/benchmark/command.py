"""Time the models on a device within a budget, and check every answer against the CPU's.

The fits run in another process, so that one which crashes or overruns costs only its own row.
"""

import multiprocessing
import sys
import time
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from multiprocessing.connection import Connection
from typing import Any

import pandas as pd

from jaxsurv import _IMPORTED_AT
from jaxsurv.cli.benchmark.plan import FITS, PEER, REPLICATES, Case, cases
from jaxsurv.cli.output import Output, write_json
from jaxsurv.errors import DataError, printable, require_choice, require_count
from jaxsurv.memory import require_memory
from jaxsurv.results.report import Report

MISMATCH, FAILED = 4, 2  # exit statuses
_RESERVE = 1.5  # seconds, in which to end the worker and write the table
_SHARE = 1 / 3  # of the budget, that one case may take while others wait
_LEAST_ALLOWED = 60.0  # seconds
_SECONDS = ("first_call", "compile", "host", "transfer", "kernel", "end_to_end", "resident", "cpu")
_COLUMNS = ("fit", "dtype", "rows", *_SECONDS, "speedup", "calls", "peak_mb")
_CHECKS = ("difference", "tolerance", "agrees", "status")
_LEGEND = {
    "compile": "compile is the part of first_call spent compiling what no earlier row had.",
    "end_to_end": "end_to_end is a warm fit, from NumPy's arrays.",
    "kernel": "host, transfer and kernel split such a fit, run so that none of them overlap.",
    "resident": "resident is one with the covariates already on the device.",
    "cpu": "cpu is one on this machine's CPU, and speedup is that over end_to_end.",
    "calls": "calls counts the kernels launched from Python.",
    "peak_mb": "peak_mb is the most memory used so far.",
    "difference": "difference is the largest relative one from the CPU's answer.",
}


def _serve(line: Connection, device: str | None) -> None:
    from jaxsurv.cli.benchmark.worker import serve  # so that only the worker imports JAX

    serve(line, device)


class _Worker:
    def __init__(self, device: str | None, deadline: float) -> None:
        context = multiprocessing.get_context("spawn")
        self._line, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, device), daemon=True)
        self._process.start()
        theirs.close()
        self.facts = next(self._replies(deadline))

    def _replies(self, deadline: float) -> Iterator[dict[str, Any]]:
        try:
            while self._line.poll(max(deadline - time.time(), 0)):
                if (figures := self._line.recv()) is None:
                    return
                yield figures
            ending = {"status": "out of time"}
        except (EOFError, ConnectionError):
            self._process.join(1)
            cause = f"The process ended with status {self._process.exitcode}."
            ending = {"status": "failed", "error": f"{cause} It may have run out of memory."}
        self.stop()
        yield ending

    def measure(self, case: Case, columns: int, deadline: float) -> Iterator[dict[str, Any]]:
        self._line.send((case, columns))
        return self._replies(deadline)

    @property
    def is_alive(self) -> bool:
        return not self._line.closed and self._process.is_alive()

    def stop(self) -> None:
        self._line.close()
        self._process.kill()
        self._process.join(_RESERVE / 2)


def _require_sizes(rows: Sequence[float], columns: int) -> list[int]:
    require_count("--columns", columns, 1)
    if not all(size % 1 == 0 and size >= 50 * columns for size in rows):
        raise DataError(
            f"--rows takes whole numbers, of at least 50 for each column: {50 * columns:,}."
        )
    sizes = sorted(set(map(int, rows)))
    what = f"A benchmark of {sizes[-1]:,} rows"
    require_memory(8 * 5 * sizes[-1] * (columns + 4), what, "Give fewer --rows or --columns.")
    return sizes


def run(
    device: str | None = None,
    budget: float = 600,
    only: str | None = None,
    rows: Sequence[float] | None = None,
    columns: int | None = None,
    json: str | None = None,
) -> Output:
    fits = FITS if only is None else [name.strip() for name in only.split(",")]
    for name in fits:
        require_choice("--only", name, FITS)
    if not 0 < budget < float("inf"):
        raise DataError(f"--budget takes a positive number of seconds; got {budget:g}.")
    deadline = max(_IMPORTED_AT, time.time() - 1) + budget - _RESERVE
    if rows is not None:  # before the wait for JAX to start
        _require_sizes(rows, 1 if columns is None else columns)
    worker = _Worker(device, deadline)
    try:
        if "device" not in (facts := worker.facts):
            raise DataError(facts.get("error", "JAX did not start in time. Raise --budget."))
        is_cpu = facts["device"]["platform"] == "cpu"
        columns = (20 if is_cpu else 50) if columns is None else columns
        sizes = _require_sizes(rows or ((1e4, 1e5, 1e6) if is_cpu else (1e5, 1e6, 1e7)), columns)
        planned = cases(sizes, fits, find_spec(PEER.lower()) is not None)
        facts |= {"columns": columns, "budget": budget}
        records = [
            {"fit": case.name, "dtype": case.dtype, "rows": case.rows, "status": "not run"}
            for case in planned
        ]
        for case, record in zip(planned, records, strict=True):
            if time.time() < deadline and not worker.is_alive:
                worker = _Worker(device, deadline)
            if time.time() >= deadline or not worker.is_alive:
                break
            allowed = budget if case is planned[-1] else max(_SHARE * budget, _LEAST_ALLOWED)
            record["status"] = "interrupted"
            for figures in worker.measure(case, columns, min(time.time() + allowed, deadline)):
                record |= figures
                if json is not None:
                    write_json(_output(records, facts), json)
            print(printable(_in_brief(record)), file=sys.stderr, flush=True)
    finally:
        worker.stop()
    return _output(records, facts)


def _in_brief(record: dict[str, Any]) -> str:
    parts = [f"{name} {record[name]:.3g} s" for name in _SECONDS if name in record]
    parts += ["DIFFERS from the CPU"] if record.get("agrees") is False else []
    parts += [] if record["status"] == "ok" else [record.get("error", record["status"])]
    return f"{record['fit']}, {record['dtype']}, {record['rows']:,} rows: {', '.join(parts)}"


def _against_peer(records: list[dict[str, Any]]) -> list[str]:
    seconds = {
        (own["fit"], own["rows"]): own["end_to_end"] for own in records if "end_to_end" in own
    }
    return [
        f"{fit}, {rows:,} rows: {PEER} takes {theirs / ours:.3g} times as long."
        for (fit, rows), ours in seconds.items()
        if (theirs := seconds.get((f"{PEER} {fit}", rows)))
    ]


def _output(records: list[dict[str, Any]], facts: dict[str, Any]) -> Output:
    begun = [record for record in records if record["status"] != "not run"]
    table = pd.DataFrame(begun, columns=[*_COLUMNS, *_CHECKS])
    verdicts = [record["agrees"] for record in begun if "agrees" in record]
    alerts = [_in_brief(record) for record in begun if record["status"] == "failed"]
    if not verdicts and not alerts:
        alerts.append("No answer was checked in time. Raise --budget, or give fewer --rows.")
    status = FAILED if alerts else 0
    if not all(verdicts):
        status = MISMATCH
        alerts.insert(0, "Some answers differ from the CPU's. Do not trust those fits here.")
    shown = table.dropna(axis=1, how="all")
    legend = [text for name, text in _LEGEND.items() if name in shown]
    notes = [" ".join([f"Times are seconds. A bootstrap has {REPLICATES:,} resamples.", *legend])]
    if skipped := [record for record in records if record["status"] == "not run"]:
        names = ", ".join(dict.fromkeys(record["fit"] for record in skipped))
        notes.append(
            f"{len(skipped)} of {len(records)} cases were not run, among these fits: {names}. "
            "Raise --budget, or choose some with --only."
        )
    device, versions = facts["device"], facts["versions"]
    header = [
        f"Device: {device['kind']} ({device['platform']}), beside {facts['cores']} cores",
        ", ".join(f"{name} {version}" for name, version in versions.items()),
    ]
    title = f"Fits to simulated rows, with daily ties and p = {facts['columns']}"
    if "agrees" in shown:
        shown = shown.assign(agrees=shown["agrees"].map({True: "yes", False: "NO"}).fillna("-"))
    shown = shown.set_index("fit") if begun else None
    report = Report(title, header, shown, _against_peer(begun), notes, tuple(alerts))
    facts = facts | {
        "agrees": bool(verdicts) and all(verdicts),
        "errors": alerts,
        "not_run": skipped,
    }
    return Output(table, report.text(), facts, alerts, status)
