"""Average a logit model's curves over all groups, whose frailties multiply the odds.

The hazard is not in proportion to such a frailty, so each node of the rule has its own curve.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxsurv.binning import slices
from jaxsurv.engine.delta import standard_errors
from jaxsurv.errors import DataError
from jaxsurv.fitting.prediction.estimate import Estimate
from jaxsurv.fitting.prediction.groups import GroupEffects
from jaxsurv.fitting.prediction.predictor import Patients, Predictor, Question
from jaxsurv.fitting.prediction.stepped import Stepped, no_influence

_ONLY_FROM_ENTRY = (
    'In the logit family, `frailty="averaged"` takes no `given`, path or hazard rate. Divide two '
    'values of `survival`, or fit `family="cloglog"`.'
)


class OnOdds(Stepped):
    def with_frailties(self, groups: GroupEffects) -> Stepped:
        typical = super().with_frailties(groups._replace(spread=None))
        if groups.spread is None:
            return typical
        parts = (
            typical.hazards,
            typical.errors,
            no_influence,
            None,
            None,
            groups._replace(spread=None),
        )
        return _Averaged(
            *parts, deviation=np.sqrt(groups.spread.gaussian), nodes=groups.spread.rule.nodes
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Averaged(Stepped):
    deviation: float
    nodes: int

    def _at_nodes(self, patients: Patients, question: Question) -> Iterator[tuple[float, Patients]]:
        if patients.given is not None or question.kind == "rate":
            raise DataError(_ONLY_FROM_ENTRY)
        nodes, (first, *others) = np.linspace(-8, 8, self.nodes), patients.scores[0]
        for node, weight in zip(nodes, np.exp(-(nodes**2) / 2), strict=True):
            moved = first._replace(value=first.value + self.deviation * node)
            yield (
                weight / np.exp(-(nodes**2) / 2).sum(),
                replace(patients, scores=[[moved, *others]]),
            )

    def each(self, patients: Patients, question: Question) -> tuple[np.ndarray, np.ndarray]:
        assert self.errors is not None
        cov, of_survival = self.errors.cov, question.kind == "cumulative"
        asked = question._replace(kind="chance") if of_survival else question
        value, se = np.empty((2, len(patients), len(question.times)))
        for run in slices(len(patients), len(question.times) * len(cov)):
            mean, gradient = np.zeros(()), np.zeros(())
            for weight, moved in self._at_nodes(
                patients.take(np.arange(len(patients))[run]), asked
            ):
                found = self.gradients(moved, asked)
                mean, gradient = mean + weight * found[0], gradient + weight * found[1]
            value[run], se[run] = mean, standard_errors(gradient, cov) + 0 * mean
        if not of_survival:
            return value, se
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.maximum(-np.log(value), 0), se / value

    def average(self, patients: Patients, share: np.ndarray, question: Question) -> Estimate:
        if question.kind == "cumulative":
            raise DataError(_ONLY_FROM_ENTRY)
        total = self.nothing(patients, len(question.times))
        for weight, moved in self._at_nodes(patients, question):
            found = super().average(moved, share, question)
            total = total - found.mapped(-weight * found.value, -weight)
        return total

    def along(
        self, pieces: Patients, start: np.ndarray, stop: np.ndarray
    ) -> tuple[Predictor, Patients]:
        raise DataError(_ONLY_FROM_ENTRY)
