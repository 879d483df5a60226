"""Say what is wrong with a fit, with only the remedies that its model can take."""

import re
from dataclasses import dataclass

import numpy as np

from jaxsurv.engine import devices
from jaxsurv.engine.newton import Solution
from jaxsurv.errors import listing, quoted
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.stalling import Cause, diagnose
from jaxsurv.fitting.task import Task
from jaxsurv.results.estimates import Estimates

# A factor's columns are named as in `stage[T.II]`, and a spline's as in `ns(age, 3)[1]`.
_LEVEL = re.compile(r"\[[A-Z]\.")
SMOOTH_PENALTY = (
    "Newton's method needs a smooth penalty, which L1 (the lasso) is not. Pass a number for a "
    "ridge, or round the corner, as with `jnp.sqrt(b**2 + 1e-4)` for `jnp.abs(b)`."
)
_AT_BOUNDARY = (
    "If it stands for a variance or a share, the best fit lies on the boundary: fit the model "
    "without it."
)


@dataclass(frozen=True)
class Advice:
    task: Task
    penalty: PenaltyOption
    robust: bool
    user_written: bool  # whether the parameters are those of the user's own function

    def alerts(self, solution: Solution, estimates: Estimates, max_iter: int) -> list[str]:
        """Give the reasons not to trust a fit. A failure to converge comes first."""
        alerts = []
        if not solution.converged:
            alerts.append(
                f"The fit did not converge in {solution.iterations} steps, so these are not "
                f"maximum-likelihood estimates. {self._stalled(solution, max_iter)}"
                if max_iter
                else "Not fitted: `max_iter=0` evaluates the model at `init`."
            )
        if estimates.infinite.any():
            alerts.append(self._infinite(estimates.infinite) + self._still_valid())
        if estimates.aliased.any():
            alerts.append(self._aliased(solution))
        if solution.converged and estimates.on_bound.any():
            alerts.append(
                f"The estimate lies on a bound: {self._at(estimates.on_bound, estimates.shown)}. "
                "It has no standard error, and the others' take it as known. Use "
                "`profile_intervals`; the usual tests of that value are conservative."
            )
        if self.user_written and solution.converged:
            flat = estimates.ordinary & (solution.point.curvature.magnitude == 0)
            if flat.any():
                alerts.append(
                    f"The likelihood is flat in {self._at(flat, estimates.values)}, as where a "
                    "function clips a parameter, so that value and its standard error mean "
                    f"nothing. {_AT_BOUNDARY} Otherwise try another `init`."
                )
        return alerts

    def spike(self, which: np.ndarray) -> str:
        problem = f"The likelihood has no maximum: it becomes a spike in {self._named(which)}."
        if self.user_written:
            return (
                f"{problem} If a scale or a threshold is closing in on single rows, keep it away "
                "with a floor or a `penalty` function. If a variance has reached its boundary at "
                "zero, fit the model without it."
            )
        if self.task.sample.strata is None:
            return f"{problem} The model can fit the event times exactly. Use fewer parameters."
        return (
            f"{problem} The model can fit some event times exactly, as in a stratum with one "
            "event. Pool such strata, or use fewer parameters."
        )

    def _named(self, which: np.ndarray) -> str:
        return quoted(np.array(self.task.names)[which])

    def _at(self, which: np.ndarray, values: np.ndarray) -> str:
        return listing(
            f"`{self.task.names[at]}` = {values[at]:.3g}" for at in np.flatnonzero(which).tolist()
        )

    def _stalled(self, solution: Solution, max_iter: int) -> str:
        cause, which, values = diagnose(self.task, solution, max_iter)
        where = self._at(which, values)
        match cause:
            case Cause.STEPS:
                return "Raise `max_iter`, or pass a better `init`."
            case Cause.INFINITE:
                return self._infinite(which)
            case Cause.SPIKE:
                return self.spike(which)
            case Cause.RUNAWAY:
                return (
                    f"It runs away, to {where} and beyond, so the likelihood seems to have no "
                    f"maximum. {self._restraint(which)}"
                )
            case Cause.PENALTY_KINK:
                return f"It gets stuck at a kink in the penalty, at {where}. {SMOOTH_PENALTY}"
            case Cause.BOUND if self.user_written or callable(self.penalty):
                return (
                    f"It gets stuck at {where}, on a boundary beyond which the function is not "
                    "finite. If that is a variance or a share, fit the model without it. "
                    "Otherwise hold it at that value, and fit the rest. `hazard_model` and "
                    "`maximum_likelihood` do so, given `bounds`."
                )
            case Cause.KINK if self.user_written:
                return (
                    f"It gets stuck at {where}, where the likelihood is not smooth. If `abs`, "
                    "`maximum` or `where` makes a kink there, round it off or hold the parameter "
                    f"fixed. If the value is extreme, round-off has taken over. {_AT_BOUNDARY}"
                )
        remedy = (
            "Check that the likelihood has a maximum in it, put it on a scale near 1"
            if self.user_written
            else "Check its column for wild values, use fewer terms"
        )
        return f"It does not settle in {where}. {remedy}, or pass another `init`."

    def _infinite(self, which: np.ndarray) -> str:
        return (
            f"No finite estimate exists for {self._named(which)}: the likelihood keeps rising as "
            f"it runs off to infinity. {self._restraint(which)}"
        )

    @property
    def _too_wide(self) -> bool:
        return len(self.task.names) >= self.task.sample.n_events

    def _restraint(self, which: np.ndarray) -> str:
        """Say how to keep these parameters finite."""
        task, sample = self.task, self.task.sample
        if self.user_written:
            return (
                f"{_AT_BOUNDARY} Otherwise look for a covariate that sets the rows that fail "
                "apart, or a wrong sign in the function, or restrain it with a `penalty` function."
            )
        if task.effects is None or not (which & task.effects).any():
            strata = ", pool the strata that have few events" * (sample.strata is not None)
            return (
                "The events cannot support this baseline. Use a simpler one"
                f"{strata}, or restrain it with a `penalty` function."
            )
        ridge = (
            "add a ridge `penalty`, such as 1.0"
            if self.penalty is None
            else "use a `penalty` that grows with it, such as a ridge of 1.0"
        )
        poolable = any(
            len(columns) > 1 and any(which[at] and _LEVEL.search(task.names[at]) for at in columns)
            for columns in task.terms.values()
        )
        remedy = f", or {ridge}" * task.takes_penalty
        if self._too_wide and not poolable:
            return (
                f"There are too few events ({sample.n_events:,}) for so many coefficients "
                f"({len(task.names):,}). Use fewer columns{remedy}."
            )
        firth = ', or use `penalty="firth"`' * (
            task.takes_penalty and task.takes_firth and not (sample.scanned or devices.several())
        )
        if poolable:
            return (
                "That happens when a level has no events, or all the early ones. "
                f"Pool levels{remedy}{firth}."
            )
        return (
            "That happens when a column sets the rows that fail apart from the rest. "
            f"Remove the term{remedy}{firth}."
        )

    def _still_valid(self) -> str:
        # On a boundary, which the user's infinite parameter may stand for, Wilks' theorem fails.
        if self.user_written or self.robust or self.penalty is not None:
            return ""
        if (
            self.task.sample.scanned
            or self.task.searched is not None
            or not self.task.takes_penalty
        ):
            return " `compare` remains valid."
        return " `compare` and `profile_intervals` remain valid."

    def _aliased(self, solution: Solution) -> str:
        task, aliased = self.task, self.task.aliased
        if self.user_written:
            noise = 1e-4 * np.sqrt(task.reference.magnitude * task.sample.mean_weight)
            rising = solution.converged and (abs(solution.point.gradient) > noise)[aliased].any()
            reason = (
                "The rows are too alike to estimate it, and it is held at its starting value. The "
                "likelihood is not level there, and may have no maximum: fit the model without it."
                if rising
                else "The likelihood depends on such a parameter only together with earlier ones, "
                "or not at all, so it is held at its starting value. Remove it from the function "
                "and from `init`, or start it elsewhere."
            )
        elif task.effects is not None and not (aliased & task.effects).any():
            reason = (
                "Too few are at risk, or at too few times, for this part of the baseline. The rest "
                "are fitted without it; use a simpler baseline, or keep it within follow-up."
            )
        elif self._too_wide and len(task.names) >= task.sample.n:
            reason = (
                "There are more columns than the rows can tell apart. The rest are fitted without "
                "them; use fewer columns, or a positive ridge `penalty`, which estimates them all."
            )
        else:
            reason = (
                "Such a column is constant among those at risk together, or a combination of "
                "earlier columns. The rest are fitted without it; remove it, or centre variables "
                "before taking powers."
            )
        return f"Aliased, so not estimated: {self._named(aliased)}. {reason}"
