"""Time each contender in a fresh process, one at a time, and check that their answers agree."""

import itertools
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

MOST_REPEATS = 9
SECONDS_PER_CONTENDER = 7
_COMPILING = ("jaxpr_to_mlir_module_duration", "backend_compile_duration")


@dataclass(frozen=True)
class R:
    """R code: `setup` is not timed, `run` is, and `answer` reads the result `fit`."""

    run: str
    answer: str
    setup: str = ""


# Given the data, a Python contender prepares its input and returns the call to time. If that
# has a `prepare` attribute, it is run untimed before each call to give the arguments.
Contender = R | Callable[[pd.DataFrame], Callable[[], Any]]


@dataclass(frozen=True)
class Workload:
    title: str
    data: Callable[[], pd.DataFrame | Iterator[pd.DataFrame]]  # in parts, if it is never held whole
    contenders: dict[str, Contender]  # ratios and answers are relative to the first
    tolerance: float = 1e-5  # peers stop iterating sooner than we do
    unchecked: tuple[str, ...] = field(default=())  # contenders that compute something else


def _go_on(seconds: list[float], spent: float) -> bool:
    """Repeat nine times if that is quick, and more often if all those take under half a second."""
    if len(seconds) < 2:
        return sum(seconds) < 2 * SECONDS_PER_CONTENDER
    return spent < SECONDS_PER_CONTENDER and (
        len(seconds) <= MOST_REPEATS or sum(seconds[1:]) < 0.5
    )


def time_python(contender: Any, folder: Path) -> dict[str, Any]:
    try:
        call = contender(
            folder / "data.parquet"
            if hasattr(contender, "takes_path")
            else pd.read_parquet(folder / "data.parquet")
        )
        prepare = getattr(call, "prepare", tuple)
    except ImportError as error:
        return {"skipped": f"cannot import {error.name}"}
    compiling: list[float] = []
    if "jax" in sys.modules:
        sys.modules["jax"].monitoring.register_event_duration_secs_listener(
            lambda event, seconds, **_: event.endswith(_COMPILING) and compiling.append(seconds)
        )
    seconds: list[float] = []
    started = time.perf_counter()
    while _go_on(seconds, time.perf_counter() - started):
        arguments = prepare()
        if not seconds:
            before = _reset_peak_memory()
        began = time.perf_counter()
        # Reading the answer on the host also waits for the device.
        answer = np.asarray(call(*arguments), float)
        seconds.append(time.perf_counter() - began)
        if len(seconds) == 1:
            extra, stages = (
                _peak_memory() - before,
                {"compile": sum(compiling)} if compiling else {},
            )
    if hasattr(call, "transfer"):
        stages["transfer"] = call.transfer()
    memory = {"extra_mb": extra, "peak_mb": extra + before}
    return {"seconds": seconds, "answer": answer.ravel().tolist(), **memory, **stages}


def _peak_memory() -> float:
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _reset_peak_memory() -> float:
    if (reset := Path("/proc/self/clear_refs")).exists():
        reset.write_text("5")
    return _peak_memory()


def _time_r(code: R, frame: pd.DataFrame, folder: Path) -> dict[str, Any]:
    if shutil.which("Rscript") is None:
        return {"skipped": "Rscript is not installed"}
    frame.to_numpy(float).T.tofile(folder / "data.bin")
    names = ", ".join(f'"{name}"' for name in frame)
    script = f"""
        if (!suppressWarnings(require(survival, quietly = TRUE))) quit(status = 3)
        values <- readBin("data.bin", "double", {frame.size})
        d <- setNames(as.data.frame(matrix(values, {len(frame)})), c({names}))
        {code.setup}
        seconds <- c()
        while ((length(seconds) <= {MOST_REPEATS} || sum(seconds[-1]) < 0.5) &&
               sum(seconds) < {SECONDS_PER_CONTENDER} * (if (length(seconds) > 1) 1 else 2)) {{
          gc(); began <- Sys.time(); fit <- {code.run}
          seconds <- c(seconds, as.numeric(Sys.time() - began, units = "secs"))
        }}
        cat(seconds, "\\n"); cat(format({code.answer}, digits = 15), "\\n")
    """
    (folder / "run.R").write_text(script)
    done = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode == 3:
        return {"skipped": "R's survival package is not installed"}
    if done.returncode:
        return {"failed": done.stderr.strip()[-400:]}
    seconds, answer = ([float(v) for v in line.split()] for line in done.stdout.splitlines()[-2:])
    return {"seconds": seconds, "answer": answer}


def takes_path(contender: Any) -> Any:
    """Mark a contender that is given the data's Parquet file, not the table."""
    contender.takes_path = True
    return contender


def _write(data: Any, path: Path) -> None:
    parts = [data] if isinstance(data, pd.DataFrame) else data
    tables = (pa.Table.from_pandas(part, preserve_index=False) for part in parts)
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema, compression="none") as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def run(key: str, workload: Workload, skip: list[str], options: list[str]) -> list[dict[str, Any]]:
    """Give one record per contender."""
    records: list[dict[str, Any]] = []
    with tempfile.TemporaryDirectory() as name:
        folder, frame = Path(name), workload.data()
        _write(frame, folder / "data.parquet")
        for label, contender in workload.contenders.items():
            if any(word in label for word in skip):
                record = {"skipped": "on request"}
            elif isinstance(contender, R):
                record = _time_r(contender, frame, folder)
            else:
                command = [
                    sys.executable,
                    "-m",
                    "benchmarks",
                    *options,
                    "--child",
                    key,
                    label,
                    name,
                ]
                done = subprocess.run(command, capture_output=True, text=True)
                failure = {"failed": done.stderr.strip()[-400:]}
                record = failure if done.returncode else json.loads(done.stdout.splitlines()[-1])
            records.append({"workload": key, "contender": label, **record})
    ours = np.array(records[0].get("answer", [np.nan]))
    for record in records:
        answer = np.array(record.pop("answer", []))
        if "seconds" in record:
            record["first"] = record["seconds"][0]
            record["warm"] = min(record["seconds"][1:] or record["seconds"])
            if record["contender"] not in workload.unchecked:
                record["gap"] = _gap(answer, ours)
                record["agrees"] = bool(record["gap"] <= workload.tolerance)
    return records


def _gap(answer: np.ndarray, ours: np.ndarray) -> float:
    """Give the largest relative difference. A peer without standard errors gives fewer numbers."""
    if not 0 < len(answer) <= len(ours):
        return np.inf
    ours = ours[: len(answer)]
    return float(np.max(np.abs(answer - ours) / np.maximum(np.abs(ours), np.median(np.abs(ours)))))


def table(workload: Workload, records: list[dict[str, Any]]) -> str:
    lines = [
        f"### {workload.title}\n",
        "| | First call (s) | Warm (s) | Warm ÷ top row | Peak MB (added) | Answers differ by |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    for record in records:
        if "seconds" not in record:
            state = "skipped" if "skipped" in record else "failed"
            lines.append(f"| {record['contender']} | {state}: {record[state]} | | | | |")
            continue
        once = len(record["seconds"]) == 1
        gap = f"{record['gap']:.0e}" if record.get("gap") else ""
        cells = [
            record["contender"],
            f"{record['first']:.3g}",
            "run once" if once else f"{record['warm']:.3g}",
            f"{record['warm'] / records[0].get('warm', np.nan):.3g}",
            f"{record['peak_mb']:,.0f} ({record['extra_mb']:,.0f})"
            if record.get("extra_mb", 0) >= 1
            else "",
            gap + " DISAGREES" * (record.get("agrees") is False),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    stages = [
        f"{name} {records[0][name]:.3g} s" for name in ("compile", "transfer") if name in records[0]
    ]
    note = f"\nTop row: {', '.join(stages)}.\n" if stages else ""
    return "\n".join(lines) + "\n" + note
