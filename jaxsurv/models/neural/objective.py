"""What a network is trained to predict, and its loss."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxsurv import losses
from jaxsurv.binning import rank
from jaxsurv.data.given import Numbers
from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks, transfers
from jaxsurv.engine.runtime.kernels import kernel
from jaxsurv.errors import DataError, listing
from jaxsurv.losses.cox.risk_sets import with_spare_rows
from jaxsurv.losses.hazards import summed_loss
from jaxsurv.models.discrete import cells


class Targets(NamedTuple):
    weights: Any
    cause: Any  # -1 for censoring
    follow_up: Any  # ranks of the times, with strata; each cause's risk sets; or spans of intervals

    def padded(self) -> "Targets":
        """Add rows of no weight, so that cohorts of similar size share compiled code."""
        size = blocks.single_size(len(self.cause))
        if isinstance(self.follow_up, list):
            follow_up = [with_spare_rows(sets, size) for sets in self.follow_up]
        else:
            follow_up = blocks.lengthened(self.follow_up, size)
        weights = blocks.widen(np.asarray(self.weights), size)
        return Targets(weights, blocks.lengthened(self.cause, size), follow_up)


@dataclass(frozen=True)
class Objective:
    family: str
    ties: str
    edges: tuple[float, ...]  # none for a Cox model
    causes: int

    @classmethod
    def of(cls, sample: Sample, family: str, ties: str, breaks: Numbers) -> "Objective":
        edges = () if family == "cox" else _spans(sample, family, breaks)[0].tolist()
        return cls(family, ties, tuple(edges), len(sample.kinds_of_event.levels))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one row's scores."""
        return (len(self.edges) - 1,) * bool(self.edges) + (self.causes,) * (self.causes > 1)

    def shaped(self, scores: Any, rows: int) -> Array:
        if not isinstance(scores, jax.Array):
            raise DataError(f"`model` must give one array; it gave a {type(scores).__name__}.")
        own = tuple(size for size in scores.shape[1:] if size != 1)
        wanted = tuple(size for size in self.shape if size != 1)
        if scores.shape[:1] != (rows,) or own not in (wanted, (np.prod(wanted),)):
            parts = ["each interval"] * bool(self.edges) + ["each cause"] * (self.causes > 1)
            raise DataError(
                f"`model` must give shape {self.shape} for one row; it gave {scores.shape[1:]}. "
                f"That is a score for {' and '.join(parts) or 'the row'}."
            )
        return scores.reshape(rows, *self.shape)

    def targets(self, sample: Sample, causes: pd.Index, whole: bool) -> tuple[Targets, float]:
        """Also give the events for each unit of weight, by which the loss is divided."""
        sample.require_events()
        stratified = sample.strata is not None and self.family != "cox"
        if sample.offset is not None or sample.cluster is not None or stratified:
            raise DataError("`train` takes no offset or cluster, and strata only for a Cox model.")
        kinds = sample.kinds_of_event
        if ((place := causes.get_indexer(kinds.levels)) < 0).any():
            unseen = listing(map(repr, kinds.levels[place < 0]))
            raise DataError(f"`validation` has the cause {unseen}, which no training row has.")
        cause, strata = np.r_[place, -1][kinds.codes].astype(np.int32), sample.strata_codes
        follow_up: Any
        if self.edges:
            follow_up = _spans(sample, self.family, self.edges)[1]
            if not follow_up.events.any():
                raise DataError(
                    "No event lies within `breaks`. Give them in the unit of the times."
                )
        elif whole:
            follow_up = [
                _for_training(losses.risk_sets(sample.stop, cause == own, sample.start, strata))
                for own in range(self.causes)
            ]
        else:
            # Ranks survive the cut to 32 bits; the times themselves may not.
            ranks = rank(np.r_[sample.stop, [] if sample.start is None else sample.start])[1]
            start = None if sample.start is None else ranks[len(cause) :]
            follow_up = {"time": ranks[: len(cause)], "start": start, "strata": strata}
        return Targets(sample.mass, cause, follow_up), np.average(sample.event, weights=sample.mass)

    def loss(self, scores: Array, targets: Targets, event_rate: Array) -> Array:
        """Give the loss per event, so that one learning rate suits any size of batch.

        The `event_rate` is that of all rows; a batch's own would bias the gradient.
        """
        weights, cause, sets = targets
        if not self.edges:
            if isinstance(sets, dict):
                sets = [losses.risk_sets(event=cause == at, **sets) for at in range(self.causes)]
            pairs = zip(scores.reshape(len(cause), -1).T, sets, strict=True)
            total = sum(losses.cox(*pair, weights, self.ties) for pair in pairs)
        else:
            full = jnp.asarray(np.diff(self.edges) ** (self.family == "poisson"))
            events, size = (part.T for part in cells.expand(sets, full))
            if several := self.causes > 1:
                events = events[..., None] * jax.nn.one_hot(cause, self.causes)[:, None]
            amounts = {"at_risk": size, "weights": weights[:, None]}
            total = summed_loss(self.family, "sum", scores, events, several, **amounts)
        total_weight = jnp.sum(weights)
        return total / (jnp.where(total_weight > 0, total_weight, 1) * event_rate)

    def evaluate(self, scores: np.ndarray, targets: Targets, event_rate: float) -> float:
        targets = targets.padded()
        scores = blocks.lengthened(scores, len(targets.cause))
        return float(_loss(self, *transfers.upload((scores, targets, np.float64(event_rate)))))

    def null_scores(self, sample: Sample) -> np.ndarray:
        """Give about the scores of the model without covariates. They are always finite."""
        if not self.edges:
            return np.zeros(self.shape)
        spans, rows = _spans(sample, self.family, self.edges)[1], np.arange(len(sample.stop))
        full = np.diff(self.edges) ** (self.family == "poisson")
        half_event, rates = sample.mass.mean() / 2, []
        for cause in range(self.causes):
            failing = spans.events * (sample.kinds_of_event.codes == cause)
            events, size = cells.tally(spans._replace(events=failing), rows, sample.mass, full)
            # Each interval borrows half an event at the overall rate.
            overall = max(events.sum(), half_event) / size.sum()
            rates.append((events + half_event) / (size + half_event / overall))
        rate = np.column_stack(rates)
        if self.family != "poisson":
            total = rate.sum(axis=1, keepdims=True)
            chance = np.minimum(total, 0.99)
            linked = chance / (1 - chance) if self.family == "logit" else -np.log1p(-chance)
            rate = rate / total * linked
        return np.log(rate).reshape(self.shape)


@kernel()
def _loss(objective: Objective, scores: Array, targets: Targets, event_rate: Array) -> Array:
    return objective.loss(scores, targets, event_rate)


def _for_training(sets: Any) -> Any:
    """Keep the arrays by whose digest a checkpoint knows its data. They are part of its format."""
    time, labels, stratum, *_ = sets.calendar
    return sets._replace(calendar=(time.rounded, labels and labels.rounded, stratum))


def _spans(sample: Sample, family: str, breaks: Numbers) -> tuple[np.ndarray, cells.Spans]:
    grids, spans = cells.place(sample, breaks, family == "poisson", "half", merge=True)
    if family != "poisson":
        cells.require_whole_trials(sample, grids)
    return grids[0], spans
