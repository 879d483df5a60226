"""Time Cox fits on a device, and check every answer against a float64 fit on the CPU."""

import platform
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxsurv import __version__, losses, traceable
from jaxsurv.cli.output import Output
from jaxsurv.data.outcome.surv import Surv
from jaxsurv.engine import devices
from jaxsurv.errors import DataError, require_count
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.model import cox
from jaxsurv.progress import progress_bar
from jaxsurv.results.report import Report

Result = TypeVar("Result")
MISMATCH = 4  # the exit status
_REPEATS = 3
_TOLERANCE = {"float64": 1e-8, "float32": 1e-3}
_COMPILING = ("jaxpr_trace_duration", "jaxpr_to_mlir_module_duration", "backend_compile_duration")
_LEGEND = (
    f"Times are seconds, and the best of {_REPEATS} but for the first two. first_call includes "
    "compile, which is zero where a smaller size's code serves. transfer copies the rows to the "
    "device, kernel is Newton's method on rows that are there, and end_to_end goes from NumPy's "
    "arrays to the estimate. difference is the largest relative one from a float64 fit on the CPU."
)


class _Cohort(NamedTuple):
    time: np.ndarray
    event: np.ndarray
    x: np.ndarray


class _Measured(NamedTuple):
    seconds: dict[str, float]
    answer: np.ndarray  # the coefficients, and then any standard errors


def _simulate(rows: int, columns: int) -> _Cohort:
    """Follow patients for five years, in whole days."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    death = rng.exponential(1300 * np.exp(x @ np.linspace(-1, 1, columns) / np.sqrt(columns)))
    censoring = np.minimum(rng.uniform(0, 3650, rows), 1825)
    return _Cohort(np.ceil(np.minimum(death, censoring)), death <= censoring, x)


def _timed(work: Callable[[], Result]) -> tuple[float, Result]:
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - began, result


def _best(work: Callable[[], object]) -> float:
    return min(_timed(work)[0] for _ in range(_REPEATS))


@contextmanager
def _compiling() -> Iterator[list[tuple[float, float]]]:
    spans: list[tuple[float, float]] = []

    def note(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.endswith(_COMPILING):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    try:
        yield spans
    finally:
        jax.monitoring.unregister_event_time_span_listener(note)


def _first_call(work: Callable[[], Result]) -> tuple[dict[str, float], Result]:
    with _compiling() as spans:
        seconds, result = _timed(work)
    compiling = reached = 0.0
    for begin, end in sorted(spans):  # they nest
        compiling, reached = compiling + max(end - max(begin, reached), 0), max(end, reached)
    return {"first_call": seconds, "compile": compiling}, result


def _fit(cohort: _Cohort, device: devices.Choice) -> CoxFit:
    return cox(Surv(cohort.time, cohort.event), cohort.x, device=device)


def _ordinary(cohort: _Cohort, device: devices.Device, dtype: str) -> _Measured:
    seconds, fit = _first_call(lambda: _fit(cohort, device))
    with devices.running_on(device):
        task = fit._task()
        seconds["transfer"] = _best(lambda: jax.device_put(cohort, device))
        seconds["kernel"] = _best(lambda: task.climb(task.start, task.free))
    seconds["end_to_end"] = _best(lambda: _fit(cohort, device))
    return _Measured(seconds, np.r_[fit.coef, fit.se])


def _traceable(cohort: _Cohort, device: devices.Device, dtype: str) -> _Measured:
    solve, x = jax.jit(lambda x, sets: traceable.cox(x, sets).params), cohort.x.astype(dtype)

    def end_to_end() -> np.ndarray:
        sets = losses.risk_sets(cohort.time, cohort.event)
        return np.asarray(solve(*jax.device_put((x, sets), device)), float)

    with jax.default_device(device), jax.enable_x64(dtype == "float64"):
        seconds, answer = _first_call(end_to_end)
        on_host = (x, jax.device_get(losses.risk_sets(cohort.time, cohort.event)))
        seconds["transfer"] = _best(lambda: jax.device_put(on_host, device))
        on_device = jax.device_put(on_host, device)
        seconds["kernel"] = _best(lambda: solve(*on_device))
        seconds["end_to_end"] = _best(end_to_end)
    return _Measured(seconds, answer)


_FITS = (
    ("cox", "float64", _ordinary),
    ("traceable.cox", "float64", _traceable),
    ("traceable.cox", "float32", _traceable),
)


def _peak_megabytes(device: devices.Device) -> float:
    if peak := (device.memory_stats() or {}).get("peak_bytes_in_use"):
        return round(peak / 2**20)
    if device.platform != "cpu" or sys.platform == "win32":
        return np.nan
    import resource

    unit = 2**20 if sys.platform == "darwin" else 2**10
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)


def _at_size(rows: int, columns: int, device: devices.Device) -> list[dict[str, object]]:
    cohort, records = _simulate(rows, columns), []
    results = [
        (measure(cohort, device, dtype), _peak_megabytes(device)) for _, dtype, measure in _FITS
    ]
    # Last, so as to compile nothing for the others; and backwards, so as to repeat none of them.
    reference = _fit(_Cohort(*(part[::-1] for part in cohort)), "cpu")
    expected = np.r_[reference.coef, reference.se]
    size = np.maximum(np.abs(expected), np.median(np.abs(expected)))
    for (name, dtype, _), ((seconds, answer), peak) in zip(_FITS, results, strict=True):
        difference = float(np.max(np.abs(answer - expected[: len(answer)]) / size[: len(answer)]))
        agrees = reference.converged and difference <= _TOLERANCE[dtype]
        checks = {"peak_mb": peak, "difference": difference, "agrees": agrees}
        records.append({"fit": name, "dtype": dtype, "rows": rows} | seconds | checks)
    return records


def _versions(device: devices.Device) -> dict[str, str]:
    plugins = [own.name for own in metadata.distributions() if str(own.name).startswith("jax-cuda")]
    found = {name: metadata.version(name) for name in ("jax", "jaxlib", *plugins, "numpy")}
    backend = " ".join(device.client.platform_version.split())
    return {
        "jaxsurv": __version__,
        "python": platform.python_version(),
        **found,
        "backend": backend,
    }


def run(
    device: str | None = None, rows: Sequence[float] = (1e4, 1e5, 1e6), columns: int = 20
) -> Output:
    require_count("--columns", columns, 1)
    if not all(size % 1 == 0 and size >= 50 * columns for size in rows):
        raise DataError(
            f"--rows takes whole numbers, of at least 50 for each column: {50 * columns:,}."
        )
    sizes = sorted(set(map(int, rows)))
    with devices.running_on(device):
        chosen = devices.current()
    copies = 12 if chosen.platform == "cpu" else 5
    what = f"A benchmark of {sizes[-1]:,} rows"
    require_memory(8 * copies * sizes[-1] * (columns + 4), what, "Give fewer --rows or --columns.")

    records, alerts = [], []
    for size in progress_bar(len(sizes), "Sizes", None, iterable=sizes):
        try:
            records += _at_size(size, columns, chosen)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            alerts.append(f"The device ran out of memory at {size:,} rows. Give fewer --rows.")
            break
    if not records:
        raise DataError(alerts[0])
    table, status = pd.DataFrame(records), 2 * bool(alerts)
    if not (agrees := bool(table["agrees"].all())):
        status = MISMATCH
        alerts.append(
            "Some answers differ from the CPU's in float64. Do not trust those fits here."
        )
    facts = {
        "device": {"platform": chosen.platform, "kind": chosen.device_kind},
        "versions": (versions := _versions(chosen)),
        "columns": columns,
        "tolerance": _TOLERANCE,
        "agrees": agrees,
    }
    header = [
        f"Device: {chosen.device_kind} ({chosen.platform})",
        ", ".join(f"{name} {version}" for name, version in versions.items()),
    ]
    whose = "process's" if chosen.platform == "cpu" else "device's"
    notes = [f"{_LEGEND} peak_mb is the {whose} highest use of memory so far."]
    title = f"Cox fits to simulated rows, with daily ties and p = {columns}"
    report = Report(title, header, table.set_index("fit"), [], notes, tuple(alerts))
    return Output(table, report.text(), facts, alerts, status)
