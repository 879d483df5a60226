"""Fast, differentiable survival analysis on JAX.

The names in ``__all__`` are the public interface; they load on first use.
"""

from importlib import import_module as _import_module
from time import time as _time
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"
_IMPORTED_AT = _time()  # files that change later may not be the code that is running

_HOMES = {
    "ConvergenceError": "errors",
    "ConvergenceWarning": "errors",
    "DataError": "errors",
    "Curves": "results.curves",
    "Intervals": "data.outcome.intervals",
    "kaplan_meier": "models.counting.kaplan_meier",
    "life_table": "models.counting.life_table",
    "logrank": "models.counting.logrank",
    "rates": "models.counting.rates",
    "baseline_table": "models.counting.baseline_table",
    "split": "data.follow_up.split",
    "time_updated": "data.follow_up.time_updated",
    "CubicLinear": "models.discrete.structure",
    "discrete_hazard": "models.discrete.model",
    "parametric": "models.continuous.parametric",
    "hazard_model": "models.continuous.custom",
    "maximum_likelihood": "models.maximum_likelihood",
    "train": "models.neural.model",
    "scan": "data.scan.source",
    "read": "data.files.formats",
    "load": "models.loading",
    "Surv": "data.outcome.surv",
    "Test": "results.testing",
    "compare": "fitting.compare",
    "cumulative_incidence": "models.incidence.cumulative_incidence",
    "gray_test": "models.incidence.gray",
    "state_occupation": "models.incidence.state_occupation",
    "mean_count": "models.incidence.mean_count",
    "pseudo_values": "models.incidence.pseudo",
    "fine_gray": "models.fine_gray.model",
    "cause_specific": "models.transitions.model",
    "multistate": "models.transitions.model",
    "smr": "models.profiling.smr",
    "cox_path": "models.path.model",
    "Between": "data.outcome.between",
    "flexible": "models.continuous.flexible",
    "compare_families": "models.continuous.families",
    "turnbull": "models.intervals.turnbull",
    "background_rates": "data.follow_up.background",
    "pool": "fitting.pooling",
    "cox": "models.cox.model",
}
_MODULES = ("datasets", "losses", "metrics", "traceable")
__all__ = [*_HOMES, *_MODULES]

if _TYPE_CHECKING:
    from jaxsurv import datasets as datasets
    from jaxsurv import losses as losses
    from jaxsurv import metrics as metrics
    from jaxsurv import traceable as traceable
    from jaxsurv.data.files.formats import read as read
    from jaxsurv.data.follow_up.background import background_rates as background_rates
    from jaxsurv.data.follow_up.split import split as split
    from jaxsurv.data.follow_up.time_updated import time_updated as time_updated
    from jaxsurv.data.outcome.between import Between as Between
    from jaxsurv.data.outcome.intervals import Intervals as Intervals
    from jaxsurv.data.outcome.surv import Surv as Surv
    from jaxsurv.data.scan.source import scan as scan
    from jaxsurv.errors import ConvergenceError as ConvergenceError
    from jaxsurv.errors import ConvergenceWarning as ConvergenceWarning
    from jaxsurv.errors import DataError as DataError
    from jaxsurv.fitting.compare import compare as compare
    from jaxsurv.fitting.pooling import pool as pool
    from jaxsurv.models.continuous.custom import hazard_model as hazard_model
    from jaxsurv.models.continuous.families import compare_families as compare_families
    from jaxsurv.models.continuous.flexible import flexible as flexible
    from jaxsurv.models.continuous.parametric import parametric as parametric
    from jaxsurv.models.counting.baseline_table import baseline_table as baseline_table
    from jaxsurv.models.counting.kaplan_meier import kaplan_meier as kaplan_meier
    from jaxsurv.models.counting.life_table import life_table as life_table
    from jaxsurv.models.counting.logrank import logrank as logrank
    from jaxsurv.models.counting.rates import rates as rates
    from jaxsurv.models.cox.model import cox as cox
    from jaxsurv.models.discrete.model import discrete_hazard as discrete_hazard
    from jaxsurv.models.discrete.structure import CubicLinear as CubicLinear
    from jaxsurv.models.fine_gray.model import fine_gray as fine_gray
    from jaxsurv.models.incidence.cumulative_incidence import (
        cumulative_incidence as cumulative_incidence,
    )
    from jaxsurv.models.incidence.gray import gray_test as gray_test
    from jaxsurv.models.incidence.mean_count import mean_count as mean_count
    from jaxsurv.models.incidence.pseudo import pseudo_values as pseudo_values
    from jaxsurv.models.incidence.state_occupation import state_occupation as state_occupation
    from jaxsurv.models.intervals.turnbull import turnbull as turnbull
    from jaxsurv.models.loading import load as load
    from jaxsurv.models.maximum_likelihood import maximum_likelihood as maximum_likelihood
    from jaxsurv.models.neural.model import train as train
    from jaxsurv.models.path.model import cox_path as cox_path
    from jaxsurv.models.profiling.smr import smr as smr
    from jaxsurv.models.transitions.model import cause_specific as cause_specific
    from jaxsurv.models.transitions.model import multistate as multistate
    from jaxsurv.results.curves import Curves as Curves
    from jaxsurv.results.testing import Test as Test
else:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _import_module(f"jaxsurv.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxsurv' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"jaxsurv.{_HOMES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
