"""What can be measured of a fit on a GPU without one: its calls, its uploads, and its compiling.

    python -m benchmarks.without_a_card [--smaller 8] [NAME ...]
    python -m benchmarks.without_a_card --compile NAME

The CPU stands in for the card, and takes the card's sizes and forms. Compiling for an H100 needs
the packages that `make validate` installs.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import jaxsurv as js
from jaxsurv.engine import blocks, devices
from jaxsurv.engine.runtime.kernels import Kernel
from jaxsurv.engine.runtime.meter import metering

H100_BYTES = 0.75 * 80 * 2**30  # what JAX takes of one
# An H100 SXM5, from NVIDIA's tables for compute capability 9.0, in the fields of XLA's description.
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  l2_cache_size: 52428800
  device_memory_size: 84942979072
  memory_bandwidth: 3352320000000
}
"""


@contextmanager
def pretend_card(smaller: int = 1, full: float = 0) -> Iterator[None]:
    """Take the CPU for an H100, of which some share may be `full`.

    One that is `smaller` by a power of two cuts so many times fewer rows into as many blocks.
    """
    memory = H100_BYTES / smaller
    with (
        mock.patch.object(devices, "_NO_ACCELERATORS", ()),
        mock.patch.object(devices, "memory_of", lambda _: (memory, full * memory)),
        mock.patch.object(blocks, "_MOST_ROWS", blocks._MOST_ROWS // smaller),
    ):
        yield


@contextmanager
def recording_kernels() -> Iterator[dict]:
    """Collect each distinct call of a kernel, as the shapes of its arguments."""
    calls, find = {}, Kernel.code_for

    def record(kernel, *arguments):
        static, dynamic = arguments[: kernel.static], arguments[kernel.static :]
        leaves, structure = jax.tree.flatten(dynamic)
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            x64 = jax.enable_x64.value
            types = [jax.dtypes.canonicalize_dtype(leaf.dtype, True) for leaf in leaves]
            shapes = tuple(zip((leaf.shape for leaf in leaves), types, strict=True))
            calls[kernel, static, structure, shapes, x64] = None
        return find(kernel, *arguments)

    with mock.patch.object(Kernel, "code_for", record):
        yield calls


def lowered(call: tuple, device=None) -> "jax.stages.Lowered":
    """Trace a recorded call afresh, for a described `device` or else for CUDA in general."""
    kernel, static, structure, shapes, x64 = call
    place = device and jax.sharding.make_single_device_sharding(device)
    arguments = structure.unflatten(jax.ShapeDtypeStruct(*own, sharding=place) for own in shapes)
    with jax.enable_x64(x64), pretend_card():
        traced = kernel.jitted(*static).trace(*arguments)
        return traced.lower() if device else traced.lower(lowering_platforms=("cuda",))


def h100():
    from jax.experimental import topologies

    described = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    return described.devices[0]


class Cohort:
    """Five years of follow-up in whole days, with a competing event."""

    def __init__(self, rows: int, columns: int) -> None:
        rng = np.random.default_rng(0)
        self.x = rng.normal(size=(rows, columns))
        self.facility = rng.integers(max(rows // 2000, 40), size=rows)
        effects = 0.3 * rng.normal(size=self.facility.max() + 1)[self.facility]
        score = self.x @ np.linspace(-1, 1, columns) / np.sqrt(columns) + effects
        death, other = rng.exponential(1300 * np.exp(-score)), rng.exponential(5000, rows)
        end = np.minimum(np.minimum(rng.uniform(0, 3650, rows), 1825), other)
        self.time, self.event = np.ceil(np.minimum(death, end)), death <= end
        self.cause = np.where(self.event, 1, 2 * (other == end))
        self.start = np.floor(self.time * rng.uniform(0, 0.5, rows))
        self.surv = js.Surv(self.time, self.event)
        self.causes = js.Surv(self.time, self.cause, censored=0)
        self.zeros = np.zeros(columns)

    @property
    def raw_bytes(self) -> int:
        """Those of the least that any model reads."""
        return self.x.nbytes + self.time.nbytes + self.event.nbytes

    @cached_property
    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(self.x, copy=False).add_prefix("x")
        return table.assign(time=self.time, event=self.event)


MONTHS = np.linspace(0, 1825, 61)


def _weibull(params, t, x):
    return params["level"] + params["shape"] * jnp.log(t / 1000) + x @ params["effects"]


def _exponential(params, row):
    score = params["level"] + row["x"] @ params["effects"]
    return row["event"] * score - row["time"] * jnp.exp(score)


def _network(params, x):
    return jnp.tanh(x @ params["inner"]) @ params["outer"]


def _train(c: Cohort):
    init = {"inner": np.eye(len(c.zeros), 16), "outer": np.zeros(16)}
    options = {"optimizer": optax.adam(0.01), "epochs": 3, "batch_size": len(c.x) // 20}
    return js.train(c.surv, c.x, model=_network, init=init, progress=False, **options)


FITS: dict[str, Callable[[Cohort], object]] = {
    "cox": lambda c: js.cox(c.surv, c.x),
    "formula": lambda c: js.cox("Surv(time, event) ~ .", c.table),
    "strata": lambda c: js.cox(c.surv, c.x, strata=c.facility % 18, cluster=c.facility),
    "late entry": lambda c: js.cox(js.Surv(c.start, c.time, c.event), c.x),
    "varying": lambda c: js.cox(c.surv, c.x, varying={"x0": [365]}),
    "log_risk": lambda c: js.cox(c.surv, c.x, log_risk=lambda b, x: x @ b, init=c.zeros),
    "fine_gray": lambda c: js.fine_gray(c.causes, c.x, cause=1),
    "cause_specific": lambda c: js.cause_specific(c.causes, c.x),
    "discrete": lambda c: js.discrete_hazard(c.surv, c.x, breaks=MONTHS, robust=True),
    "weibull": lambda c: js.parametric(c.surv, c.x),
    "flexible": lambda c: js.flexible(c.surv, c.x, df=3),
    "hazard formula": lambda c: js.hazard_model(c.surv, c.x, log_hazard="log(t)"),
    "hazard function": lambda c: js.hazard_model(
        c.surv, c.x, log_hazard=_weibull, init={"level": -7.0, "shape": 0.0, "effects": c.zeros}
    ),
    "likelihood": lambda c: js.maximum_likelihood(
        _exponential,
        {"level": -7.0, "effects": c.zeros},
        {"x": c.x, "time": c.time, "event": c.event},
    ),
    "scan": lambda c: js.cox("Surv(time, event) ~ .", js.scan(c.table)),
}
WITH_OUTER_LOOPS: dict[str, Callable[[Cohort], object]] = {
    "frailty": lambda c: js.cox(c.surv, c.x, frailty=c.facility),
    "weibull frailty": lambda c: js.parametric(
        c.surv, c.x, frailty={"groups": c.facility, "distribution": "gaussian"}
    ),
    "lasso": lambda c: js.cox_path(c.surv, c.x, folds=5, progress=False),
    "bootstrap": lambda c: js.cox(c.surv, c.x).bootstrap(20, progress=False),
    "train": _train,
}


def _count(names: list[str], cohort: Cohort, smaller: int) -> None:
    print(f"{'':18}{'calls':>8}{'uploaded ÷ raw':>16}")
    for name in names:
        with pretend_card(smaller), metering() as meter:
            (FITS | WITH_OUTER_LOOPS)[name](cohort)
        print(f"{name:18}{meter.calls:8,}{meter.uploaded / cohort.raw_bytes:16.2f}", flush=True)


def _compile(names: list[str], cohort: Cohort, smaller: int) -> None:
    """The time includes tracing, and that of the assembler's processes."""
    import psutil

    card = h100()
    print(f"{'':18}{'kernels':>8}{'CPU-seconds':>13}{'largest scratch, GB':>21}")
    for name in names:
        with pretend_card(smaller), recording_kernels() as calls:
            (FITS | WITH_OUTER_LOOPS)[name](cohort)
        jax.clear_caches()
        time.sleep(1)  # for the fit's threads to come to rest
        began = sum(psutil.Process().cpu_times()[:4])
        compiled = [lowered(call, card).compile() for call in calls]
        seconds = sum(psutil.Process().cpu_times()[:4]) - began
        scratch = max(own.memory_analysis().temp_size_in_bytes for own in compiled) / 1e9
        print(f"{name:18}{len(calls):8}{seconds:13.1f}{scratch:21.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*FITS, *WITH_OUTER_LOOPS])
    parser.add_argument("--smaller", type=int, default=1, help="than 10M × 50, by a power of two")
    parser.add_argument("--compile", action="store_true")
    asked = parser.parse_args()
    cohort = Cohort(10_000_000 // asked.smaller, 50)
    (_compile if asked.compile else _count)(asked.names, cohort, asked.smaller)
