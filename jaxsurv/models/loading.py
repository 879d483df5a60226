"""Open a saved model of any kind."""

import os
from typing import Any

from jaxsurv.errors import DataError, quoted
from jaxsurv.fitting import saving
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.formula_format import Supplied, load_encoder
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.discrete.fit import DiscreteFit
from jaxsurv.results import archive
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.testing import Test

_KINDS: dict[str, type[Fit]]
_KINDS = {"cox": CoxFit, "continuous": ContinuousFit, "discrete": DiscreteFit, "likelihood": Fit}


def load(path: str | os.PathLike[str], **functions: object) -> Any:
    """Open a model that `save` wrote. No code from the file is run.

    Args:
        functions: the model's own functions, by name: ``log_hazard``, ``cumulative_hazard``,
            ``log_risk``, or any that its formula calls. If its parameters are in containers other
            than dicts, lists and tuples, also ``init``, as a template.

    Returns:
        The fit, with its printout, tests and predictions. What needs the rows is unavailable.
    """
    saved, supplied = archive.read(path), Supplied(functions)
    try:
        estimates = Estimates(**saved["estimates"])
        plain = Fit(
            **{name: saved[name] for name in saving.PUBLIC},
            **{f"_{name}": saved[name] for name in saving.PRIVATE},
            _estimates=estimates,
            _tests={name: Test(*test) for name, test in saved["tests"].items()},
            _layout=saved["layout"] and saving.load_layout(saved["layout"], estimates, supplied),
            _encoder=load_encoder(saved["encoder"], supplied) if "encoder" in saved else None,
            _times=saved.get("times"),
            _fitting=None,
        )
        fit = _KINDS[saved["kind"].removeprefix("shared ")]._restored(plain, saved, supplied)
    except DataError:
        raise
    except Exception as error:
        raise archive.damaged(path, error) from error
    if unused := set(functions) - supplied.used:
        raise DataError(f"This model has no use for {quoted(sorted(unused))}. Leave it out.")
    return fit
