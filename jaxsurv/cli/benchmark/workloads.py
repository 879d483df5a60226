"""The simulated cohort, and the fits that are timed on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

import jaxsurv as js
from jaxsurv.cli.benchmark.plan import REPLICATES
from jaxsurv.engine.devices import Device
from jaxsurv.engine.runtime.meter import metered

_DAYS = 1825
_STRATA, _EPOCHS, _HIDDEN = 18, 3, 32


@dataclass(frozen=True)
class Cohort:
    """Patients in facilities, followed for five years in whole days, with a competing event."""

    x: Any  # [rows, columns]
    start: np.ndarray
    time: np.ndarray
    cause: np.ndarray  # 0 for censoring
    facility: np.ndarray

    @classmethod
    def simulate(cls, rows: int, columns: int) -> Self:
        rng = np.random.default_rng(0)
        x, facilities = rng.normal(size=(rows, columns)), max(rows // 500, 3 * columns, _STRATA)
        facility = rng.integers(facilities, size=rows)
        score = x @ np.linspace(-1, 1, columns) / np.sqrt(columns)
        score += rng.normal(0, 0.3, facilities)[facility]
        death, other = rng.exponential(1300 * np.exp(-score)), rng.exponential(5000, rows)
        time = np.minimum.reduce([death, other, np.minimum(rng.uniform(0, 2 * _DAYS, rows), _DAYS)])
        cause = (time == death) + 2 * (time == other)
        return cls(x, np.floor(time * rng.uniform(0, 0.5, rows)), np.ceil(time), cause, facility)

    @property
    def died(self) -> np.ndarray:
        return self.cause == 1

    @property
    def outcome(self) -> js.Surv:
        return js.Surv(self.time, self.died)

    def on(self, device: Device) -> Self:
        with jax.enable_x64(True):
            return replace(self, x=jax.block_until_ready(jax.device_put(self.x, device)))


# Each gives the numbers on which a device must agree with the CPU.
Work = Callable[[Cohort, Device], np.ndarray]


def _estimates(fit: Any) -> np.ndarray:
    if not fit.converged:
        raise js.ConvergenceError("The fit did not converge.")
    return np.r_[fit.coef, fit.se]


def _cox(cohort: Cohort, device: Device) -> np.ndarray:
    return _estimates(js.cox(cohort.outcome, cohort.x, device=device))


def _clustered(cohort: Cohort, device: Device) -> np.ndarray:
    groups = {"strata": cohort.facility % _STRATA, "cluster": cohort.facility}
    return _estimates(js.cox(cohort.outcome, cohort.x, **groups, device=device))  # type: ignore[arg-type]


def _late_entry(cohort: Cohort, device: Device) -> np.ndarray:
    outcome = js.Surv(cohort.start, cohort.time, cohort.died)
    return _estimates(js.cox(outcome, cohort.x, device=device))


def _fine_gray(cohort: Cohort, device: Device) -> np.ndarray:
    outcome = js.Surv(cohort.time, cohort.cause, censored=0)
    return _estimates(js.fine_gray(outcome, cohort.x, cause=1, device=device))


def _discrete(cohort: Cohort, device: Device) -> np.ndarray:
    quarters = np.linspace(0, _DAYS, 21)
    fit = js.discrete_hazard(cohort.outcome, cohort.x, breaks=quarters, device=device)
    effects = -cohort.x.shape[1]  # a small cohort may have a quarter without events
    return _estimates(fit).reshape(2, -1)[:, effects:].ravel()


def _weibull(cohort: Cohort, device: Device) -> np.ndarray:
    return _estimates(js.parametric(cohort.outcome, cohort.x, device=device))


def _frailty(cohort: Cohort, device: Device) -> np.ndarray:
    return _estimates(js.cox(cohort.outcome, cohort.x, frailty=cohort.facility, device=device))


def _lasso(cohort: Cohort, device: Device) -> np.ndarray:
    path = js.cox_path(cohort.outcome, cohort.x, progress=False, device=device)
    return path.coef.to_numpy().ravel()


def _bootstrap(cohort: Cohort, device: Device) -> np.ndarray:
    fit = js.cox(cohort.outcome, cohort.x, device=device)
    return np.r_[fit.coef, fit.bootstrap(REPLICATES, progress=False).se]


def _standardise(cohort: Cohort, device: Device) -> np.ndarray:
    fit = js.cox(cohort.outcome, cohort.x, device=device)
    times = np.linspace(0, cohort.time.max(), 21)[1:]
    curves = fit.standardise(cohort.x).survival(times)
    return np.r_[curves.estimate.ravel(), curves.se.ravel()]


def _network(params: dict[str, jax.Array], x: jax.Array) -> jax.Array:
    return jnp.tanh(x @ params["inner"]) @ params["outer"]


def _train(cohort: Cohort, device: Device) -> np.ndarray:
    import optax

    (rows, columns), rng = cohort.x.shape, np.random.default_rng(0)
    init = {"inner": rng.normal(0, columns**-0.5, (columns, _HIDDEN)), "outer": np.zeros(_HIDDEN)}
    course: Any = {"optimizer": optax.adam(0.01), "epochs": _EPOCHS, "batch_size": rows // 16}
    trained = js.train(
        cohort.outcome, cohort.x, model=_network, init=init, **course, progress=False, device=device
    )
    return trained.history["train"].to_numpy()[1:]


@cache
def _solver() -> Callable[..., jax.Array]:
    return jax.jit(lambda x, sets: js.traceable.cox(x, sets).params)


def _traceable(dtype: str) -> Work:
    def work(cohort: Cohort, device: Device) -> np.ndarray:
        x = cohort.x.astype(dtype, copy=False)
        with jax.default_device(device), jax.enable_x64(dtype == "float64"):
            sets = js.losses.risk_sets(cohort.time, cohort.died)
            x = metered("upload", jax.device_put, x, device)
            return np.asarray(metered("kernel", _solver(), x, sets), float)

    return work


class Workload(NamedTuple):
    work: Work
    tolerance: float = 1e-8  # relative; a search that stops early needs more
    takes_resident_rows: bool = True


WORKLOADS = {
    ("cox", "float64"): Workload(_cox),
    ("cox.clustered", "float64"): Workload(_clustered),
    ("cox.start_stop", "float64"): Workload(_late_entry),
    ("fine_gray", "float64"): Workload(_fine_gray),
    ("discrete", "float64"): Workload(_discrete),
    ("weibull", "float64"): Workload(_weibull),
    ("frailty", "float64"): Workload(_frailty, 1e-5),
    ("lasso", "float64"): Workload(_lasso, 1e-4),
    ("bootstrap", "float64"): Workload(_bootstrap, 1e-4),
    ("standardise", "float64"): Workload(_standardise, takes_resident_rows=False),
    ("train", "float32"): Workload(_train, 1e-3, False),
    ("traceable.cox", "float64"): Workload(_traceable("float64"), takes_resident_rows=False),
    ("traceable.cox", "float32"): Workload(_traceable("float32"), 1e-3, False),
}


def survival_gpu(cohort: Cohort, device: Device, replicates: int | None) -> np.ndarray:
    """Fit the peer's Cox model in float64, with Efron's ties as ours has."""
    from survivalgpu import CoxPHSurvivalAnalysis

    place = "cpu" if device.platform == "cpu" else f"cuda:{device.local_hardware_id}"
    at_once = replicates and min(max((1 << 26) // cohort.x.size, 1), replicates)
    model = CoxPHSurvivalAnalysis(
        ties="efron", device=place, nbootstraps=replicates, batchsize=at_once
    )
    stop, event = (own.astype(np.int64) for own in (cohort.time, cohort.died))
    model.fit(cohort.x, stop, event=event)
    return np.ravel(model.coef_)
