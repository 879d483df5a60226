"""The process that runs the fits. It may be stopped, so it reports each figure at once."""

import platform
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import lru_cache, partial
from importlib import metadata
from multiprocessing.connection import Connection
from typing import Any

import jax
import numpy as np

from jaxsurv import __version__
from jaxsurv.cli.benchmark.plan import REPLICATES, Case
from jaxsurv.cli.benchmark.workloads import WORKLOADS, Cohort, survival_gpu
from jaxsurv.engine import devices
from jaxsurv.engine.runtime.lanes import cores
from jaxsurv.engine.runtime.meter import covered, metering
from jaxsurv.errors import DataError, quietly

Figures = dict[str, Any]
_REPEATS, _LONG = 3, 2.0  # a run of more seconds than this is not repeated
_COMPILING = ("jaxpr_trace_duration", "jaxpr_to_mlir_module_duration", "backend_compile_duration")
_cohort = lru_cache(3)(Cohort.simulate)


def serve(line: Connection, asked: str | None) -> None:
    """Describe the device, and then answer each case that comes, ending each with None."""
    try:
        with devices.running_on(asked or _best_platform()):
            device = devices.current()
    except DataError as error:
        line.send({"error": str(error)})
        return
    line.send(_facts(device))
    with redirect_stdout(sys.stderr), quietly():
        while True:
            case, columns = line.recv()
            try:
                for figures in measure(case, _cohort(case.rows, columns), device):
                    line.send(figures)
            except Exception as error:  # whatever it is, the other cases may work
                line.send({"status": "failed", "error": f"{type(error).__name__}: {error}"})
            line.send(None)


def _best_platform() -> str:
    with devices.running_on():  # which sees to how JAX starts
        return jax.default_backend()


def _facts(device: devices.Device) -> Figures:
    plugins = [own.name for own in metadata.distributions() if str(own.name).startswith("jax-cuda")]
    versions = {"jaxsurv": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("jax", "jaxlib", *plugins, "numpy")}
    versions["backend"] = " ".join(device.client.platform_version.split())
    described = {"platform": device.platform, "kind": device.device_kind}
    return {"device": described, "cores": cores(), "versions": versions}


def measure(case: Case, cohort: Cohort, device: devices.Device) -> Iterator[Figures]:
    if case.by_peer:
        yield from _of_peer(case, cohort, device)
        return
    work, tolerance, takes_resident_rows = WORKLOADS[case.fit, case.dtype]
    run = partial(work, cohort, device)
    with _compiling() as spans:
        seconds, answer = _timed(run)
    yield {"first_call": seconds, "compile": covered(spans)}
    yield {"end_to_end": (warm := _best(run)), "peak_mb": _peak_megabytes(device)}
    yield from _against_cpu(case, cohort, device, answer, warm, tolerance)
    with metering() as meter:
        seconds = _timed(run)[0]
    transfer, kernel = meter.seconds("upload"), meter.seconds("kernel")
    stages = {"host": max(seconds - transfer - kernel, 0), "transfer": transfer, "kernel": kernel}
    yield stages | {"calls": meter.calls}
    with devices.running_on(device):
        is_card = devices.on_accelerator()
    if is_card and takes_resident_rows:
        resident = partial(work, cohort.on(device), device)
        if not (difference := _difference(resident(), answer)) <= tolerance:
            yield _verdict(difference, tolerance)
        yield {"resident": _best(resident)}
    yield {"status": "ok"}


def _against_cpu(
    case: Case,
    cohort: Cohort,
    device: devices.Device,
    answer: np.ndarray,
    warm: float,
    tolerance: float,
) -> Iterator[Figures]:
    """The CPU works in float64 where the fit can. A CPU is held to itself on the rows reversed."""
    cpu = jax.local_devices(backend="cpu")[0]
    exact = WORKLOADS.get((case.fit, "float64"), WORKLOADS[case.fit, case.dtype]).work
    seeded = case.fit in ("bootstrap", "train")  # whose draws follow the order of the rows
    other = cohort
    if device == cpu and not seeded:
        other = Cohort(*(np.ascontiguousarray(part[::-1]) for part in vars(cohort).values()))
    yield _verdict(_difference(answer, exact(other, cpu)), tolerance)
    if device != cpu:
        run = partial(WORKLOADS[case.fit, case.dtype].work, cohort, cpu)
        if exact is not run.func:
            run()
        yield {"cpu": (seconds := _best(run)), "speedup": seconds / warm}


def _of_peer(case: Case, cohort: Cohort, device: devices.Device) -> Iterator[Figures]:
    import torch

    expected = WORKLOADS["cox", "float64"].work(cohort, device)[: cohort.x.shape[1]]
    seconds, answer = _timed(partial(survival_gpu, cohort, device, None))
    yield {"first_call": seconds, "difference": _difference(answer, expected)}
    replicates = REPLICATES if case.fit == "bootstrap" else None
    yield {"end_to_end": _best(partial(survival_gpu, cohort, device, replicates)), "status": "ok"}
    torch.cuda.empty_cache()


def _verdict(difference: float, tolerance: float) -> Figures:
    return {
        "difference": difference,
        "tolerance": tolerance,
        "agrees": bool(difference <= tolerance),
    }


def _difference(answer: np.ndarray, expected: np.ndarray) -> float:
    """Give the largest relative one. Small numbers are held only to the accuracy of the typical."""
    typical = np.median(np.abs(expected[expected != 0]))
    return float(np.max(np.abs(answer - expected) / np.maximum(np.abs(expected), typical)))


def _timed(work: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def _best(work: Callable[[], np.ndarray]) -> float:
    first = _timed(work)[0]
    return first if first > _LONG else min(first, *(_timed(work)[0] for _ in range(_REPEATS - 1)))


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


def _peak_megabytes(device: devices.Device) -> float:
    if peak := (device.memory_stats() or {}).get("peak_bytes_in_use"):
        return round(peak / 2**20)
    if device.platform != "cpu" or sys.platform == "win32":
        return np.nan
    import resource

    unit = 2**20 if sys.platform == "darwin" else 2**10
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)
