"""What the files of all models have in common. Every key here is part of the file format."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsurv.data.formula.smooths import Smooth
from jaxsurv.data.new_rows import Encoder, Sampling
from jaxsurv.engine.named_vector import Names
from jaxsurv.engine.parameters import Layout, UserFunction
from jaxsurv.engine.protocols import PyTree
from jaxsurv.errors import DataError
from jaxsurv.fitting.frailty.saving import load_frailties
from jaxsurv.fitting.saving.formulas import Saved, Supplied, load_encoder
from jaxsurv.fitting.saving.older_terms import smooths_by_name
from jaxsurv.fitting.saving.probing import probe_points
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.low_rank import LowRank
from jaxsurv.results.testing import Test

_COUNTS = ("n", "n_events", "n_dropped", "n_iter")
PUBLIC = ("loglik", "loglik_null", "df", *_COUNTS, "converged", "robust")
PRIVATE = ("title", "header", "notes", "alerts", "ratio", "penalised", "weighted")
_ESTIMATES = ("names", "terms", "values", "cov", "model_cov", "aliased", "infinite", "effects")


def dump_estimates(estimates: Estimates) -> Saved:
    parts = {name: getattr(estimates, name) for name in _ESTIMATES}
    parts |= {} if estimates.bounds is None else {"bounds": estimates.bounds}
    return {name: vars(own) if isinstance(own, LowRank) else own for name, own in parts.items()}


def load_estimates(saved: Saved) -> Estimates:
    factored = {n: LowRank(**saved[n]) for n in ("cov", "model_cov") if isinstance(saved[n], dict)}
    return Estimates(**{**saved, **factored})


def load_common(saved: Saved, supplied: Supplied) -> dict[str, Any]:
    """Give the fields that every fit has."""
    estimates, layout = load_estimates(saved["estimates"]), saved["layout"]
    # Before format 3, the formula was only in the printout.
    formula = next((line for line in saved["header"][:1] if "~" in line), None)
    return {
        **{name: saved[name] for name in PUBLIC},
        **{f"_{name}": saved[name] for name in PRIVATE},
        "_estimates": estimates,
        "_tests": {name: Test(*test) for name, test in saved["tests"].items()},
        "_layout": layout and load_layout(layout, estimates, supplied),
        "_encoder": _load_fitted_encoder(saved, supplied) if "encoder" in saved else None,
        "_formula": saved.get("formula", formula),
        "_times": saved.get("times"),
        "_smooths": saved.get("smooths", {}),
        "_smooth_columns": (
            {label: Smooth(*own) for label, own in saved["smooth_columns"].items()}
            if "smooth_columns" in saved
            else smooths_by_name(estimates.names, saved.get("smooths", {}))
        ),
        "_frailties": saved.get("frailties") and load_frailties(saved["frailties"]),
    }


def _load_fitted_encoder(saved: Saved, supplied: Supplied) -> Encoder:
    encoder = load_encoder(saved["encoder"], supplied)
    if "sampling" in saved["encoder"]:
        return encoder
    # Early files name no columns. Their header tells whether there were weights or clusters.
    facts = " ".join(saved["header"])
    had = {"weights": saved["weighted"], "cluster": ", clusters = " in facts}
    unnamed = dict.fromkeys(key for key, present in had.items() if present)
    return replace(encoder, sampling=Sampling(unnamed, saved["n"]))


def dump_layout(layout: Layout) -> Saved:
    def plain(node: PyTree) -> bool:
        if type(node) in (dict, list, tuple):
            return all(map(plain, node.values() if type(node) is dict else node))
        return not isinstance(node, tuple) and node in (0, None)

    skeleton = layout.structure.unflatten([0] * len(layout.leaves))
    return {"tree": skeleton if plain(skeleton) else None, "leaves": layout.leaves}


def load_layout(saved: Saved, estimates: Estimates, supplied: Supplied) -> Layout:
    structure = jax.tree.structure(supplied("init") if saved["tree"] is None else saved["tree"])
    return Layout(structure, saved["leaves"], estimates.names, tuple(estimates.terms.items()))


def dump_function(function: UserFunction, estimates: Estimates, horizon: float | None) -> Saved:
    """Give values by which to recognise the function again, at rows that are no patient's."""
    saved = {"probe": _near_zero(function, estimates, horizon)}
    if function.ranges is not None:  # a fit from an older file has none
        saved |= {
            "probed_ranges": function.ranges,
            "probed_values": _in_ranges(function, estimates),
        }
    return saved


def _near_zero(function: UserFunction, estimates: Estimates, horizon: float | None) -> np.ndarray:
    columns = len(function.trace.examples[-1])
    times = [] if horizon is None else [horizon * np.array([0.1, 0.5, 0.9])]
    rows = np.outer([0, 0.5, 1], 1 + np.arange(columns) / 8)
    return function.on_rows(estimates.values, *times, rows)


def _in_ranges(function: UserFunction, estimates: Estimates) -> np.ndarray:
    assert function.ranges is not None
    points = probe_points(function.ranges)
    if points.shape[1] == len(function.trace.examples[-1]):
        return function.on_rows(estimates.values, points)
    return function.on_rows(estimates.values, points[:, 0], points[:, 1:])  # time comes first


def load_function(
    name: str,
    saved: Saved,
    supplied: Supplied,
    estimates: Estimates,
    layout: Layout | None,
    columns: Names,
) -> UserFunction:
    assert layout is not None
    horizon = saved.get("horizon")
    with jax.enable_x64(True):
        examples = [np.ones(())] * (horizon is not None) + [np.ones(len(columns.entries))]
        function = UserFunction.of(name, supplied(name), layout, *examples, columns=columns)
    function = replace(function, ranges=saved.get("probed_ranges"))
    for key, values in dump_function(function, estimates, horizon).items():
        if not np.allclose(values, saved[key], 1e-8, 1e-10, equal_nan=True):
            raise DataError(
                f"This `{name}` gives other values than the one that was fitted. Pass the original."
            )
    return function
