"""The public interface. Type checkers read this list, and so does the lazy loader."""

from . import datasets as datasets
from . import losses as losses
from . import metrics as metrics
from . import traceable as traceable
from .data.files.formats import read as read
from .data.follow_up.background import background_rates as background_rates
from .data.follow_up.split import split as split
from .data.follow_up.time_updated import time_updated as time_updated
from .data.outcome.between import Between as Between
from .data.outcome.intervals import Intervals as Intervals
from .data.outcome.surv import Surv as Surv
from .data.scan.source import scan as scan
from .errors import ConvergenceError as ConvergenceError
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import DataError as DataError
from .fitting.compare import compare as compare
from .fitting.pooling import pool as pool
from .models.continuous.custom import hazard_model as hazard_model
from .models.continuous.families import compare_families as compare_families
from .models.continuous.flexible import flexible as flexible
from .models.continuous.parametric import parametric as parametric
from .models.counting.baseline_table import baseline_table as baseline_table
from .models.counting.kaplan_meier import kaplan_meier as kaplan_meier
from .models.counting.life_table import life_table as life_table
from .models.counting.logrank import logrank as logrank
from .models.counting.rates import rates as rates
from .models.cox.model import cox as cox
from .models.discrete.model import discrete_hazard as discrete_hazard
from .models.discrete.structure import CubicLinear as CubicLinear
from .models.fine_gray.model import fine_gray as fine_gray
from .models.incidence.cumulative_incidence import (
    cumulative_incidence as cumulative_incidence,
)
from .models.incidence.gray import gray_test as gray_test
from .models.incidence.mean_count import mean_count as mean_count
from .models.incidence.pseudo import pseudo_values as pseudo_values
from .models.incidence.state_occupation import state_occupation as state_occupation
from .models.intervals.turnbull import turnbull as turnbull
from .models.loading import load as load
from .models.maximum_likelihood import maximum_likelihood as maximum_likelihood
from .models.neural.model import train as train
from .models.path.model import cox_path as cox_path
from .models.profiling.smr import smr as smr
from .models.transitions.model import cause_specific as cause_specific
from .models.transitions.model import multistate as multistate
from .research.estimate import estimate as estimate
from .research.replicate import replicate as replicate
from .results.curves import Curves as Curves
from .results.testing import Test as Test

__version__: str
_IMPORTED_AT: float
