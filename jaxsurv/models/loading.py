"""Open a saved model of any kind."""

import os
from importlib import import_module
from typing import Any

from jaxsurv.errors import DataError, quoted
from jaxsurv.fitting.fit import KINDS
from jaxsurv.fitting.saving.formulas import Supplied
from jaxsurv.fitting.saving.older_frailty import upgraded_frailty_fit
from jaxsurv.models.counting.restoring import ESTIMATES, restore_estimate
from jaxsurv.models.path.fit import PathFit
from jaxsurv.models.profiling.ratios import StandardisedRatios
from jaxsurv.results import archive

# Importing a family lists its kind.
for _family in (
    "continuous.fit",
    "cox.fit",
    "discrete.fit",
    "fine_gray.fit",
    "transitions.cause_specific",
    "transitions.multistate",
):
    import_module(f"jaxsurv.models.{_family}")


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
        elif kind == "frailty":
            fit = KINDS["cox"]._load(upgraded_frailty_fit(saved), supplied)
        else:
            fit = KINDS[kind]._load(saved, supplied)
    except DataError:
        raise
    except Exception as error:
        raise archive.damaged(path, error) from error
    if unused := set(functions) - supplied.used:
        raise DataError(f"This model has no use for {quoted(sorted(unused))}. Leave it out.")
    return fit
