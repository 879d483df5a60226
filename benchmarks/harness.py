"""Time contenders in turn, each in a process of its own, and check that their answers agree."""

import itertools
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from benchmarks.worker import peak_memory

FEWEST_ROUNDS, MOST_ROUNDS = 2, 9
# All in seconds.
REPEATS, TURN, PAUSE = 6, 0.2, 0.15
RUN_ONCE_ABOVE, OURS_ONCE_ABOVE = 6, 15  # ours may have spent the time compiling
LONG_CALL = 3  # beside which a slow supply of memory no longer shows


@dataclass(frozen=True)
class R:
    """R code: `setup` is not timed, `run` is, and `answer` reads the result `fit`."""

    run: str
    answer: str
    setup: str = ""


def needs(package: str) -> str:
    """Give R code that loads a package, or else skips the contender."""
    skip = f"""writeLines('{{"skipped": "the R package {package} is not installed"}}'); quit()"""
    return f"if (!suppressWarnings(suppressMessages(require({package})))) {{ {skip} }}"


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
    one_process: bool = False  # for steps of ours that would not fit in memory side by side
    judge: Callable[[pd.DataFrame, np.ndarray], float] | None = None  # in place of the top row


class Process:
    """A child that answers each request with a line of JSON, and is idle in between."""

    def __init__(self, command: list[str], stack: ExitStack, folder: Path | None = None) -> None:
        self.errors = stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self.errors}
        self.child = stack.enter_context(subprocess.Popen(command, cwd=folder, bufsize=0, **pipes))

    def call(self, label: str) -> dict[str, Any]:
        with suppress(BrokenPipeError):
            self.child.stdin.write(f"{json.dumps(label)}\n".encode())
        if line := self.child.stdout.readline():
            return json.loads(line)
        self.errors.seek(0)
        return {"failed": self.errors.read().strip()[-400:]}


def _r_command(code: R, frame: pd.DataFrame, folder: Path) -> list[str]:
    frame.to_numpy(float).T.tofile(folder / "data.bin")
    names = ", ".join(f'"{name}"' for name in frame)
    script = f"""
        if (!suppressWarnings(require(survival, quietly = TRUE))) {{
          writeLines('{{"skipped": "the R package survival is not installed"}}'); quit()
        }}
        values <- readBin("data.bin", "double", {frame.size})
        d <- setNames(as.data.frame(matrix(values, {len(frame)})), c({names}))
        {code.setup}
        requests <- file("stdin", "r")
        while (length(readLines(requests, 1))) {{
          gc(); began <- Sys.time(); fit <- {code.run}
          seconds <- as.numeric(Sys.time() - began, units = "secs")
          answer <- toString(sprintf("%.17g", {code.answer}))
          cat(sprintf('{{"seconds": [%g], "answer": [%s]}}\\n', seconds, answer)); flush(stdout())
        }}
    """
    path = folder / f"contender{hash(code)}.R"
    path.write_text(script)
    return ["Rscript", path.name]


def write(data: Any, path: Path) -> None:
    parts = [data] if isinstance(data, pd.DataFrame) else data
    tables = (pa.Table.from_pandas(part, preserve_index=False) for part in parts)
    first = next(tables)
    with parquet.ParquetWriter(path, first.schema, compression="none") as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)


def take_turn(record: dict[str, Any], process: Process) -> None:
    """Make at least two calls, and record the quickest as the turn's time.

    A virtual machine hands back memory that has lain free for a few seconds, and is then ten times
    slower to supply it. So the first call after another's long turn can take three times as long.
    """
    times, began = [], time.perf_counter()
    for made in itertools.count(1):
        if "failed" in record:
            return
        reply = process.call(record["contender"])
        seconds = reply.pop("seconds", [])
        record |= reply | {"seconds": record["seconds"] + seconds}
        times += seconds
        enough = sum(times) >= TURN or time.perf_counter() >= began + 3 * TURN
        if enough and (made > 1 or sum(times) > LONG_CALL):
            record["turns"] = record.get("turns", []) + sorted(times)[:1]
            return


def _repeat(entrants: list[tuple[dict[str, Any], Process]]) -> None:
    """Give all the same number of turns, so that a machine's slow spells fall on them alike."""
    deadline = time.perf_counter() + REPEATS
    for done in range(MOST_ROUNDS):
        if done >= FEWEST_ROUNDS and time.perf_counter() > deadline:
            break
        first = done % max(len(entrants), 1)  # so that none always opens the round
        for record, process in entrants[first:] + entrants[:first]:
            time.sleep(PAUSE)  # for the last one's threads to stop spinning
            take_turn(record, process)


def run(key: str, workload: Workload, skip: list[str]) -> list[dict[str, Any]]:
    """Give one record per contender."""
    records: list[dict[str, Any]] = []
    entrants, process = [], None
    with ExitStack() as stack:
        folder, frame = Path(stack.enter_context(tempfile.TemporaryDirectory())), workload.data()
        write(frame, folder / "data.parquet")
        # No contender finds kernels that another has stored, so a first call always compiles.
        python = ["env", "JAXSURV_NO_CACHE=1", sys.executable, "-m", "benchmarks"]
        python += ["--child", key, str(folder)]
        for label, contender in workload.contenders.items():
            records.append(record := {"workload": key, "contender": label})
            if any(word in label for word in skip):
                record["skipped"] = "on request"
                continue
            if isinstance(contender, R) and shutil.which("Rscript") is None:
                record["skipped"] = "Rscript is not installed"
                continue
            if isinstance(contender, R):
                process = Process(_r_command(contender, frame, folder), stack, folder)
            elif process is None or not workload.one_process:
                process = Process(python, stack)
            record |= process.call(label)
            if isinstance(contender, R) and "seconds" in record:
                record["peak_mb"] = peak_memory(process.child.pid)
            ours = label.startswith("jaxsurv") or "compile" in record
            if record.get("seconds", [np.inf])[0] <= (OURS_ONCE_ABOVE if ours else RUN_ONCE_ABOVE):
                entrants.append((record, process))
            elif not workload.one_process:
                process.child.communicate()
        _repeat(entrants)
    answers = [np.array(record.pop("answer", [])) for record in records]
    for record, answer in zip(records, answers, strict=True):
        if "seconds" in record and "failed" not in record:
            turns = record.get("turns", record["seconds"])
            record |= {"first": record["seconds"][0], "warm": min(turns)}
            record["spread"] = float(np.median(turns) / min(turns))
            # The top row is what the others are checked against, so it can agree with nothing.
            if workload.judge is not None:
                record["gap"] = float(workload.judge(frame, answer))
            elif record is not records[0] and record["contender"] not in workload.unchecked:
                record["gap"] = gap(answer, answers[0])
                record["agrees"] = bool(record["gap"] <= workload.tolerance)
    return records


def gap(answer: np.ndarray, ours: np.ndarray) -> float:
    """Give the largest relative difference. A peer without standard errors gives fewer numbers."""
    if not 0 < len(answer) <= len(ours):
        return np.inf
    answer, ours = np.asarray(answer), np.asarray(ours)[: len(answer)]
    return float(np.max(np.abs(answer - ours) / np.maximum(np.abs(ours), np.median(np.abs(ours)))))
