"""Open a saved model of any kind."""

import os
from typing import Any

from jaxsurv.errors import DataError, quoted
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.formula_format import Supplied
from jaxsurv.fitting.restoring import plain_fit
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.counting.restoring import ESTIMATES, restore_estimate
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.discrete.fit import DiscreteFit
from jaxsurv.models.fine_gray.fit import FineGrayFit
from jaxsurv.models.frailty.fit import FrailtyFit
from jaxsurv.models.path.fit import PathFit
from jaxsurv.models.profiling.ratios import StandardisedRatios
from jaxsurv.models.transitions.cause_specific import CauseSpecificFit
from jaxsurv.models.transitions.multistate import MultistateFit
from jaxsurv.results import archive

_KINDS: dict[str, type[Fit]] = {
    "cox": CoxFit,
    "continuous": ContinuousFit,
    "discrete": DiscreteFit,
    "likelihood": Fit,
    "fine-gray": FineGrayFit,
    "cause-specific": CauseSpecificFit,
    "multistate": MultistateFit,
    "frailty": FrailtyFit,
}


def load(path: str | os.PathLike[str], **functions: object) -> Any:
    """Open a model that `save` wrote. No code from the file is run.

    Args:
        functions: the model's own functions, by name: ``log_hazard``, ``cumulative_hazard``,
            ``log_risk``, or any that its formula calls. If its parameters are in containers other
            than dicts, lists and tuples, also ``init``, as a template. A network takes `model`,
            and `init` or `state` if it had such containers, as `train` did.

    Returns:
        The fit, with its printout, tests and predictions. What needs the rows is unavailable.

    Example:
        >>> fit.save("model.jsurv")
        >>> curves = js.load("model.jsurv").survival(cohort[:2], [365])
    """
    saved, supplied = archive.read(path), Supplied(functions)
    try:
        if (kind := saved["kind"].removeprefix("shared ")) in ESTIMATES:
            fit: Any = restore_estimate(saved)
        elif kind == "smr":
            fit = StandardisedRatios._restored(saved)
        elif kind == "path":
            fit = PathFit._restored(saved, supplied)
        elif kind == "trained":
            from jaxsurv.models.neural.fit import TrainedModel

            fit = TrainedModel._restored(saved, supplied)
        elif kind == "checkpoint":
            raise DataError(f"{path} is a checkpoint. Pass it to `train`, as `checkpoint`.")
        else:
            fit = _KINDS[kind]._restored(plain_fit(saved, supplied), saved, supplied)
    except DataError:
        raise
    except Exception as error:
        raise archive.damaged(path, error) from error
    if unused := set(functions) - supplied.used:
        raise DataError(f"This model has no use for {quoted(sorted(unused))}. Leave it out.")
    return fit
