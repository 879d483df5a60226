"""A ridge fit with more columns than rows. Its coefficients lie in the span of the rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.data.formula.design_spec import DesignSpec, plain_design
from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.sample import Sample
from jaxsurv.fitting import inference
from jaxsurv.fitting.saving.baselines import SavedBaselines
from jaxsurv.memory import require_memory
from jaxsurv.models.cox.assembly import assemble
from jaxsurv.models.cox.baseline import METHODS
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.cox.problem import Problem
from jaxsurv.models.cox.task import linear_task
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.low_rank import LowRank


class Reduced(NamedTuple):
    """The same model, fitted to the design's principal components."""

    fit: CoxFit
    basis: np.ndarray  # [p, components], orthonormal
    mean: np.ndarray  # [p]

    @classmethod
    def of(
        cls, sample: Sample, x: Any, ties: str, ridge: float, max_iter: int, robust: bool
    ) -> "Reduced":
        remedy = "Use `cox_path`, with `l1_ratio=0` for a ridge."
        require_memory(40.0 * x.shape[0] * x.shape[1], "A ridge fit of this size", remedy)
        mean = (x := x[:]).mean(axis=0)
        basis, sizes, scores = np.linalg.svd((x - mean).T, full_matrices=False)
        rank = int(np.sum(sizes > 1e-13 * sizes[0])) or 1
        design = plain_design(range(rank))
        task = linear_task(Problem.of(sample, scores[:rank].T * sizes[:rank], ties), design, None)
        fit = assemble(inference.estimate(task, None, max_iter, robust, ridge), design)
        return cls(fit, basis[:, :rank], mean)

    @property
    def coefficients(self) -> np.ndarray:
        return self.basis @ self.fit._estimates.values

    def widened(self, design: DesignSpec, ridge: float) -> CoxFit:
        """Beyond the span, only the penalty says anything of the coefficients."""
        fit, basis, small = self.fit, self.basis, self.fit._estimates
        ridge *= fit._reference.mean_weight if fit.robust else 1
        model_cov: Any = LowRank(basis, small.model_cov - np.eye(len(small.cov)) / ridge, 1 / ridge)
        cov: Any = LowRank(basis, small.cov, 0.0) if fit.robust else model_cov
        none = np.zeros(len(basis), bool)
        parts = (self.coefficients, cov, model_cov, none, none, ~none)
        wald = fit._tests["wald"]
        by_method = {method: fit._analysis.baseline(method) for method in METHODS[:3]}
        stored = SavedBaselines(fit._analysis.table, fit._analysis.mean, by_method)
        changed: Any = {
            "_estimates": Estimates(design.names, design.terms, *parts),
            "_tests": {**fit._tests, "wald": wald if fit.robust else replace(wald, df=len(basis))},
            "_encoder": Encoder.of(design, fit._task().sample),
            "_reference": fit._reference._replace(centre=self.mean + basis @ fit._reference.centre),
            "_stored": stored.in_other_parameters(basis),
            "_fitted": None,
            "_no_refits": "is not available with so many columns. Fit fewer.",
        }
        return replace(fit, **changed)
