"""The process in which Python contenders run. It times one call for each label that it reads."""

import json
import resource
import sys
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_COMPILING = ("jaxpr_to_mlir_module_duration", "backend_compile_duration")


def takes_path(contender: Any) -> Any:
    """Mark a contender that is given the data's Parquet file, not the table."""
    contender.takes_path = True
    return contender


def peak_memory(process: int | str = "self") -> float:
    status = Path(f"/proc/{process}/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20 * (process == "self")


def _reset_peak() -> float:
    if (reset := Path("/proc/self/clear_refs")).exists():
        reset.write_text("5")
    return peak_memory()


def _arguments(call: Any) -> tuple:
    return getattr(call, "prepare", tuple)()


def _timed(call: Any, arguments: tuple) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    # Reading the answer on the host also waits for the device.
    answer = np.asarray(call(*arguments), float)
    return time.perf_counter() - began, answer


def covered(spans: list[tuple[float, float]]) -> float:
    """Give the time during which any span was open: threads compile side by side."""
    total = reached = 0.0
    for begin, end in sorted(spans):
        total, reached = total + max(end - max(begin, reached), 0), max(end, reached)
    return total


def _first_call(call: Any) -> dict[str, Any]:
    arguments, compiling = _arguments(call), []
    if "jax" in sys.modules:
        sys.modules["jax"].monitoring.register_event_time_span_listener(
            lambda event, begin, end, **_: (
                event.endswith(_COMPILING) and compiling.append((begin, end))
            )
        )
    before = _reset_peak()
    seconds, answer = _timed(call, arguments)
    peak = peak_memory()
    record = {"seconds": [seconds], "peak_mb": peak, "extra_mb": peak - before}
    if compiling:
        record["compile"] = covered(compiling)
    return record | {"answer": answer.ravel().tolist()}


def serve(contenders: dict[str, Any], path: Path) -> None:
    replies, sys.stdout = sys.stdout, sys.stderr
    calls, frame = {}, cache(lambda: pd.read_parquet(path))
    for label in map(json.loads, sys.stdin):
        if label in calls:
            reply = {"seconds": [_timed(calls[label], _arguments(calls[label]))[0]]}
        else:
            contender = contenders[label]
            try:
                calls[label] = contender(path if hasattr(contender, "takes_path") else frame())
            except ImportError as error:
                reply = {"skipped": f"cannot import {error.name}"}
            else:
                reply = _first_call(calls[label])
        print(json.dumps(reply), file=replies, flush=True)
