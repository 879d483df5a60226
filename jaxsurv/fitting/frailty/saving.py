"""Frailties in a saved file. Every key here is part of the file format."""

from collections.abc import Sequence

import numpy as np

from jaxsurv.estimators.round_times import FEWEST_EVENTS
from jaxsurv.fitting.frailty.analysis import Frailties, FromFile, FromRows, Groups, Uncertainty
from jaxsurv.fitting.saving.formulas import Saved
from jaxsurv.fitting.saving.ids import labels_without_ids


def dump_frailties(
    frailties: Frailties,
    names: Sequence[str],
    usable: bool,
    exact: bool,
    change: np.ndarray | None = None,
) -> Saved:
    """Only a `usable` fit has limits. `change` is the derivative of any pooled parameters."""
    terms, analysis, typical = frailties
    uncertainty = analysis.uncertainty if change is None else analysis.uncertainty.mapped(change)
    if isinstance(analysis, FromRows):
        task = analysis.fitted.task
        labels = (labels_without_ids(own.groups, task.sample, names) for own in task.frailties)
        terms = tuple(t._replace(levels=own) for t, own in zip(terms, labels, strict=True))
    if not exact:
        blanks = [np.where(_too_small(term.events), np.nan, 0) for term in terms]
        terms = tuple(
            term._replace(effects=term.effects + blank, events=term.events + blank)
            for term, blank in zip(terms, blanks, strict=True)
        )
        blank = np.concatenate(blanks)
        loadings, own = uncertainty.loadings + blank[:, None], uncertainty.own + blank
        uncertainty = uncertainty._replace(loadings=loadings, own=own)
    tested = [usable and term.estimated for term in terms]
    return {
        "terms": [list(term) for term in terms],
        "typical": typical,
        "uncertainty": list(uncertainty),
        "falls": [analysis.fall_at_zero(at) if own else np.nan for at, own in enumerate(tested)],
        "limits": [analysis.limits(at, 0.95) if own else None for at, own in enumerate(tested)],
    }


def _too_small(events: np.ndarray) -> np.ndarray:
    """Mark the groups with few events, and one more unless their total is enough."""
    hidden = events < FEWEST_EVENTS
    if hidden.any() and events[hidden].sum() < FEWEST_EVENTS:
        hidden[np.nanargmin(np.where(hidden, np.inf, events))] = True
    return hidden


def load_frailties(saved: Saved) -> Frailties:
    analysis = FromFile(Uncertainty(*saved["uncertainty"]), saved["falls"], saved["limits"])
    terms = tuple(Groups(*term) for term in saved["terms"])
    return Frailties(terms, analysis, saved.get("typical", 0.0))  # from format 5
