"""Save and load fitted models. Every key here is part of the file format."""

import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsurv.data.formula.time_basis import TimeBasis
from jaxsurv.engine.parameters import Layout, UserFunction
from jaxsurv.errors import DataError, quoted
from jaxsurv.fitting import saved_formula as encoders
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.saved_formula import Supplied
from jaxsurv.losses.quadrature import Rule
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.continuous.hazards import Differentiated, Integrated, Parametric
from jaxsurv.models.continuous.log_linear import LogLinear
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.risks import Reference
from jaxsurv.models.discrete.fit import DiscreteFit
from jaxsurv.models.discrete.structure import CubicLinear, Structure
from jaxsurv.models.saving.baselines import dump_baselines, load_baselines
from jaxsurv.models.saving.shared_fits import SharedContinuousFit, SharedCoxFit
from jaxsurv.models.saving.sharing import to_share
from jaxsurv.results import archive
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.testing import Test

_PUBLIC = (
    "loglik",
    "loglik_null",
    "df",
    "n",
    "n_events",
    "n_dropped",
    "n_iter",
    "converged",
    "robust",
)
_PRIVATE = ("title", "header", "notes", "alerts", "ratio", "penalised", "weighted")
_ESTIMATES = ("names", "terms", "values", "cov", "model_cov", "aliased", "infinite", "effects")
Saved = Mapping[str, Any]


def save(fit: Fit, path: str | os.PathLike[str], times: Any = None) -> None:
    if times is not None:
        fit = to_share(fit, times)
    kind = next(name for name, (cls, _, _) in _KINDS.items() if type(fit) is cls)
    model = {"kind": kind} | {name: getattr(fit, name) for name in _PUBLIC}
    model |= {name: getattr(fit, f"_{name}") for name in _PRIVATE}
    model["estimates"] = {name: getattr(fit._estimates, name) for name in _ESTIMATES}
    model["tests"] = {name: [test.statistic, test.df] for name, test in fit._tests.items()}
    model["layout"] = fit._layout and _dump_layout(fit._layout)
    if isinstance(fit, SharedCoxFit | SharedContinuousFit):
        model["times"] = fit._times
    archive.write(path, model | _KINDS[kind][1](fit))


def load(path: str | os.PathLike[str], **functions: Any) -> Any:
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
        fields = {name: saved[name] for name in _PUBLIC} | {
            f"_{name}": saved[name] for name in _PRIVATE
        }
        fields["_estimates"] = Estimates(**saved["estimates"])
        fields["_tests"] = {name: Test(*test) for name, test in saved["tests"].items()}
        fields["_layout"] = saved["layout"] and _load_layout(
            saved["layout"], fields["_estimates"], supplied
        )
        if "encoder" in saved:
            fields["_encoder"] = encoders.load_encoder(saved["encoder"], supplied)
        if "times" in saved:
            fields["_times"] = saved["times"]
        cls, _, restore = _KINDS[saved["kind"]]
        fit = cls(**fields, **restore(saved, fields, supplied), _fitting=None)
    except DataError:
        raise
    except Exception as error:
        raise archive.damaged(path, error) from error
    if unused := set(functions) - supplied.used:
        raise DataError(f"This model has no use for {quoted(sorted(unused))}. Leave it out.")
    return fit


def _dump_layout(layout: Layout) -> dict[str, Any]:
    def plain(node: Any) -> bool:
        children = (
            node.values() if type(node) is dict else node if type(node) in (list, tuple) else None
        )
        return (
            node in (0, None)
            if children is None and not isinstance(node, tuple)
            else children is not None and all(map(plain, children))
        )

    skeleton = layout.structure.unflatten([0] * len(layout.leaves))
    return {"tree": skeleton if plain(skeleton) else None, "leaves": layout.leaves}


def _load_layout(saved: Saved, estimates: Estimates, supplied: Supplied) -> Layout:
    structure = jax.tree.structure(supplied("init") if saved["tree"] is None else saved["tree"])
    return Layout(structure, saved["leaves"], estimates.names, tuple(estimates.terms.items()))


def _probe(
    function: UserFunction, estimates: Estimates, columns: int, horizon: float | None
) -> np.ndarray:
    """Evaluate at a few fixed points, by which to recognise the function again."""
    times = (
        [()] * 3
        if horizon is None
        else [(np.asarray(horizon * share),) for share in (0.1, 0.5, 0.9)]
    )
    with jax.enable_x64(True):
        rows = np.outer([0, 0.5, 1], 1 + np.arange(columns) / 8)
        return np.array(
            [function(estimates.values, *t, x) for t, x in zip(times, rows, strict=True)]
        )


def _load_function(name: str, saved: Saved, fields: Saved, supplied: Supplied) -> UserFunction:
    columns, horizon = len(fields["_encoder"].design.names), saved.get("horizon")
    with jax.enable_x64(True):
        examples = [np.ones(())] * (horizon is not None) + [np.ones(columns)]
        function = UserFunction.of(name, supplied(name), fields["_layout"], *examples)
    if not np.allclose(
        _probe(function, fields["_estimates"], columns, horizon),
        saved["probe"],
        1e-8,
        1e-10,
        equal_nan=True,
    ):
        raise DataError(
            f"This `{name}` gives other values than the one that was fitted. Pass the original."
        )
    return function


def _dump_cox(fit: CoxFit) -> dict[str, Any]:
    reference, columns = fit._reference, len(fit._encoder.design.names)
    return {
        "encoder": encoders.dump_encoder(fit._encoder),
        "ties": fit.ties,
        "reference": [reference.centre, reference.offset, reference.mean_weight],
        "varying": encoders.dump_effects(fit._effects),
        **dump_baselines(fit._baselines, fit.robust),
        "probe": None
        if fit._log_risk is None
        else _probe(fit._log_risk, fit._estimates, columns, None),
    }


def _load_cox(saved: Saved, fields: Saved, supplied: Supplied) -> dict[str, Any]:
    return {
        "ties": saved["ties"],
        "_reference": Reference(*saved["reference"]),
        "_effects": encoders.load_effects(saved["varying"], fields["_encoder"].design, supplied),
        "_baselines": load_baselines(saved),
        "_log_risk": None
        if saved["probe"] is None
        else _load_function("log_risk", saved, fields, supplied),
    }


def _dump_continuous(fit: ContinuousFit) -> dict[str, Any]:
    hazard = fit._hazard
    saved: dict[str, Any] = {
        "encoder": encoders.dump_encoder(fit._encoder),
        "family": fit.family,
        "horizon": fit._horizon,
    }
    if isinstance(hazard, Parametric):
        return saved | {"form": "parametric", "scales": hazard.strata}
    if fit._time_basis is not None:
        basis, rule = fit._time_basis
        return saved | {
            "form": "formula",
            "basis": encoders.dump_basis(basis),
            "rule": [rule.nodes, rule.knots],
        }
    assert isinstance(hazard, Integrated | Differentiated)
    saved["probe"] = _probe(
        hazard.function, fit._estimates, len(fit._encoder.design.names), fit._horizon
    )
    if isinstance(hazard, Integrated):
        return saved | {"form": "log_hazard", "rule": [hazard.rule.nodes, hazard.rule.knots]}
    return saved | {"form": "cumulative_hazard"}


def _load_continuous(saved: Saved, fields: Saved, supplied: Supplied) -> dict[str, Any]:
    form, own = saved["form"], {"family": saved["family"], "_horizon": saved["horizon"]}
    if form == "parametric":
        return own | {
            "_hazard": Parametric(
                saved["family"], len(fields["_encoder"].design.names), saved["scales"]
            )
        }
    if form == "formula":
        basis = encoders.load_basis(saved["basis"], supplied)
        return own | {
            "_hazard": LogLinear(len(basis.names)),
            "_time_basis": (basis, Rule(*saved["rule"])),
        }
    function = _load_function(form, saved, fields, supplied)
    return own | {
        "_hazard": Integrated(function, Rule(*saved["rule"]))
        if form == "log_hazard"
        else Differentiated(function)
    }


def _dump_discrete(fit: DiscreteFit) -> dict[str, Any]:
    structure, baseline = fit._structure, fit._structure.baseline
    return {
        "encoder": encoders.dump_encoder(fit._encoder),
        "family": fit.family,
        "deviance": fit.deviance,
        "breaks": structure.grids,
        "basis": encoders.dump_basis(baseline) if isinstance(baseline, TimeBasis) else None,
        "cubic_linear": [baseline.join, baseline.shared]
        if isinstance(baseline, CubicLinear)
        else None,
        "varying": encoders.dump_effects(structure.effects),
        "tallies": fit._tallies,
    }


def _load_discrete(saved: Saved, fields: Saved, supplied: Supplied) -> dict[str, Any]:
    design = fields["_encoder"].design
    baseline: Any = (
        "step" if saved["basis"] is None else encoders.load_basis(saved["basis"], supplied)
    )
    baseline = baseline if saved["cubic_linear"] is None else CubicLinear(*saved["cubic_linear"])
    effects = encoders.load_effects(saved["varying"], design, supplied)
    structure = Structure(saved["family"], saved["breaks"], baseline, len(design.names), effects)
    return {
        "family": saved["family"],
        "deviance": saved["deviance"],
        "_structure": structure,
        "_tallies": saved["tallies"],
    }


_KINDS: dict[str, tuple[Any, Any, Any]] = {
    "cox": (CoxFit, _dump_cox, _load_cox),
    "continuous": (ContinuousFit, _dump_continuous, _load_continuous),
    "shared cox": (SharedCoxFit, _dump_cox, _load_cox),
    "shared continuous": (SharedContinuousFit, _dump_continuous, _load_continuous),
    "discrete": (DiscreteFit, _dump_discrete, _load_discrete),
    "likelihood": (Fit, lambda fit: {}, lambda *_: {}),
}
