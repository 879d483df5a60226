"""What every fitted regression model has in common."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial, wraps
from typing import Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd

from jaxsurv.data.formula.smooths import Smooth, in_smooths
from jaxsurv.data.formula.time_effects import TimeEffects
from jaxsurv.data.formula.variables import Variables
from jaxsurv.data.given import Numbers
from jaxsurv.data.new_rows import Encoder
from jaxsurv.engine import delta
from jaxsurv.engine.devices import Addresses, back_on
from jaxsurv.engine.parameters import Layout, apply_to_parameters
from jaxsurv.engine.protocols import Evaluation
from jaxsurv.errors import ConvergenceError, ConvergenceWarning, DataError, quoted, warn
from jaxsurv.fitting.bootstrap import Bootstrap, bootstrap
from jaxsurv.fitting.coefficients import Coefficients, printed, smooth_table
from jaxsurv.fitting.fitted_rows import FittedRows
from jaxsurv.fitting.frailty import effects, units
from jaxsurv.fitting.frailty.analysis import Frailties
from jaxsurv.fitting.frailty.effects import Frailty
from jaxsurv.fitting.frailty.saving import dump_frailties
from jaxsurv.fitting.nesting import require_same_frailties, require_same_rows
from jaxsurv.fitting.prediction.estimate import Influence
from jaxsurv.fitting.profile import profile_limits
from jaxsurv.fitting.ratios.anova import anova, with_smooths
from jaxsurv.fitting.ratios.sections import Sections
from jaxsurv.fitting.residuals import by_coefficient
from jaxsurv.fitting.saving import parts
from jaxsurv.fitting.saving.formulas import Saved, Supplied, dump_encoder
from jaxsurv.fitting.saving.ids import encoder_without_ids, without_rare_labels
from jaxsurv.fitting.saving.options import POOLED, Saving
from jaxsurv.fitting.task import Task
from jaxsurv.memory import require_memory
from jaxsurv.results import archive
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.evidence import Evidence
from jaxsurv.results.ratio_table import is_ratio
from jaxsurv.results.report import Report, Reported
from jaxsurv.results.testing import Test, critical_value, test_table, wald_table

_MOST_PRINTED, _PRINTED_OF_MANY = 1000, 30
_TEST_NAMES = {"likelihood_ratio": "Likelihood ratio", "wald": "Wald", "score": "Score"}
_NO_ROWS = "needs the fitted rows, which a saved model lacks. Refit it."
# Each family's class, by the kind that its files name.
KINDS: "dict[str, type[Fit]]" = {}


def _on_its_devices(method: Callable[..., object]) -> Callable[..., object]:
    @wraps(method)
    def placed(fit: "Fit", *arguments: object, **options: object) -> object:
        with back_on(fit._devices):
            return method(fit, *arguments, **options)

    return placed


def _register(family: "type[Fit]") -> None:
    """Let `load` find a family, and make its public methods run where the fit did."""
    if "_KIND" in vars(family):
        KINDS[family._KIND] = family
    for name, method in list(vars(family).items()):
        if inspect.isfunction(method) and (not name.startswith("_") or name == "_check_nests"):
            setattr(family, name, _on_its_devices(method))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Reported):
    """An immutable fitted model. Its tables are fresh copies, to change as you like.

    Attributes:
        loglik: the log-likelihood at the estimate, without any penalty.
        loglik_null: the log-likelihood without covariate effects.
        df: the number of parameters estimated or, with a penalty, their effective number.
        n: the number of rows used, each multiplied by its count.
        n_events: the number of events among them.
        n_dropped: the number of rows dropped for missing values.
        n_iter: the number of steps taken.
        converged: whether a finite maximum was reached.
        robust: whether `cov` is a sandwich estimate.
    """

    loglik: float
    loglik_null: float
    df: float
    n: int
    n_events: int
    n_dropped: int
    n_iter: int
    converged: bool
    robust: bool
    _estimates: Estimates
    _tests: Mapping[str, Test]
    # The printout's fixed text, which nothing else reads.
    _title: str
    _header: tuple[str, ...]
    _notes: tuple[str, ...]
    _alerts: tuple[str, ...]

    _formula: str | None
    _penalised: bool
    _weighted: bool
    _ratio: str | None = None  # what an effect is: "hazard_ratio", "hazard_difference", ...
    _layout: Layout | None = None  # for a model whose parameters are the user's own pytree
    _encoder: Encoder | None = None  # for a model with a formula or a design
    _smooths: Mapping[str, list[float]] = field(default_factory=dict)
    _smooth_columns: Mapping[str, Smooth] = field(default_factory=dict)
    _frailties: Frailties | None = None
    _times: np.ndarray | None = None  # those that a loaded fit was saved with

    _fitted: FittedRows | None = None  # None once loaded from a file
    _stored: Any = None  # what then stands for the analysis of the rows
    _no_refits: str | None = None  # why not, if the estimates are not those of its own task
    _KIND: ClassVar[str] = "likelihood"

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __deepcopy__(self, memo: object) -> Self:
        """Nothing in a fit can be changed, so a copy may share it all."""
        return type(self)(**{part.name: getattr(self, part.name) for part in fields(self)})

    @property
    def params(self) -> Any:
        """The estimates in the pytree that `init` had; for a built-in model, `coef`."""
        layout = self._layout
        return self.coef if layout is None else layout.unflatten(self._estimates.shown)

    @property
    def coef(self) -> pd.Series:
        """The coefficients: NaN where aliased, ±inf where the likelihood has no finite maximum."""
        return self._estimates.coef()

    @property
    def se(self) -> pd.Series:
        """The standard errors, from `cov`."""
        return self._estimates.se(self._estimates.cov)

    @property
    def cov(self) -> pd.DataFrame:
        """The ``[p, p]`` covariance in use: a sandwich if `robust`, else `model_cov`."""
        return self._estimates.matrix(self._estimates.cov)

    @property
    def model_cov(self) -> pd.DataFrame:
        """The ``[p, p]`` inverse of the information."""
        return self._estimates.matrix(self._estimates.model_cov)

    @property
    def aliased(self) -> tuple[str, ...]:
        """The columns left out because others explain them."""
        return self._estimates.named(self._estimates.aliased)

    @property
    def infinite(self) -> tuple[str, ...]:
        """The coefficients without a finite estimate."""
        return self._estimates.named(self._estimates.infinite)

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 df. Like the BICs, NaN with sampling weights."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion with n the number of events (Volinsky and Raftery 2000)."""
        return self._criterion(np.log(self.n_events))

    @property
    def bic_observations(self) -> float:
        """Schwarz's criterion with n the number of observations, as Stata reports it."""
        return self._criterion(np.log(self.n))

    @property
    def tests(self) -> pd.DataFrame:
        """The likelihood-ratio, Wald and score tests of no effects; if `robust`, the last two."""
        return test_table(self._tests)

    @property
    def smooths(self) -> pd.DataFrame:
        """A row for each ``s(...)``: its ``edf``, its ``penalty``, and a test of no effect."""
        return smooth_table(self._smooths)

    @property
    def frailties(self) -> Mapping[str, Frailty]:
        """Each frailty, by the name of its column. A nested one goes by its innermost column."""
        return effects.ByName(
            self._frailties, self._ratio == "odds_ratio" and self._KIND == "discrete"
        )

    @property
    def frailty(self) -> Frailty:
        """The variance and the effects of the groups, in a model with one frailty."""
        if len(frailties := self.frailties) != 1:
            raise AttributeError(
                f"This fit has several frailties. Use `frailties[name]`, with {quoted(frailties)}."
                if frailties
                else "This fit has no `frailty`. Refit it with `frailty(g)` in the formula."
            )
        return next(iter(frailties.values()))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients with Wald intervals.

        Returns:
            A row per coefficient: ``coef``, ``se``, ``z``, ``p``, ``lower`` and ``upper``, then
            exp(coef) with its limits. A robust fit adds ``model_se``, which is NaN with weights. If
            anything is aliased, infinite or unconverged, a ``status`` column says so. A step of a
            varying effect is a change from the first period; ``period_hazard_ratio`` has the
            period's own ratio.
        """
        table = self._marked(self._coefficients.summary(level))
        # The inverse information follows the scale of sampling weights.
        return table.assign(model_se=np.nan) if self._weighted and self.robust else table

    def wald(self, hypothesis: object, value: object = 0.0) -> Test:
        """Test Lβ = value with the covariance in use (Wald 1943).

        Args:
            hypothesis: the name of a term or coefficient, or a list of names, tested jointly; a
                dict of multipliers by coefficient, or a list of dicts; or L as ``[m, p]``.
            value: one number, or ``[m]``.

        Example:
            >>> joint = fit.wald(["age", "albumin"])
        """
        self._warn_if_unconverged()
        return self._estimates.wald(hypothesis, value)

    def delta(self, fn: Callable[[Any], Any], level: float = 0.95) -> pd.DataFrame:
        """Estimate any smooth function of the parameters, by the delta method (Cramér 1946).

        Args:
            fn: written with ``jax.numpy``, it maps the coefficients, which it may index by name or
                treat as a ``[p]`` vector, to a number or an array. For a model with a function of
                the user's, it takes the same pytree as that function.
            level: the confidence level.

        Returns:
            A row per value: ``estimate``, ``se``, ``lower``, ``upper``.

        Example:
            >>> per_decade = fit.delta(lambda b: jnp.exp(10 * b["age"]))
        """
        self._warn_if_unconverged()
        estimates = self._estimates
        values, jacobian = delta.linearise(
            partial(apply_to_parameters, fn, estimates.names, self._layout), estimates.values
        )
        used = np.any(jacobian != 0, axis=0)
        if (touched := used & ~estimates.ordinary & ~estimates.on_bound).any():
            raise ConvergenceError(
                f"The function depends on {quoted(estimates.named(touched))}, which has no finite "
                "estimate. Refit without it."
            )
        se = delta.standard_errors(jacobian, estimates.cov)
        if (used & estimates.on_bound).any():
            se[np.any(jacobian[:, estimates.on_bound] != 0, axis=1)] = np.nan
            bound = quoted(estimates.named(used & estimates.on_bound))
            warn(f"{bound} lies on a bound, so what depends on it has no standard error.")
        return wald_table(values, se, level)

    def profile_intervals(
        self, terms: str | Iterable[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Give the values of each coefficient that a likelihood-ratio test would not reject.

        Unlike Wald's, these limits hold for infinite coefficients and with Firth's correction.

        Args:
            terms: the name of a term or coefficient, or a list of names; by default all.

        Returns:
            A row per coefficient: ``coef``, ``lower``, ``upper``.

        Example:
            >>> limits = fit.profile_intervals("age")

        Reference:
            Heinze and Schemper (2001), Biometrics 57, 114-119.
        """
        estimates, fitted = self._estimates, self._refittable("A profile")
        if self.robust:
            raise DataError(
                "Profile limits ignore a robust variance. Use `summary` or `bootstrap`."
            )
        names = estimates.names if terms is None else [terms] if isinstance(terms, str) else terms
        chosen = list(dict.fromkeys(at for name in names for at in estimates.positions(name)))
        reach = critical_value(level)
        limits = profile_limits(fitted.task, fitted.solution, chosen, reach)
        table = self.coef.iloc[chosen].to_frame()
        return table.join(pd.DataFrame(limits, table.index, ["lower", "upper"]))

    def bootstrap(
        self, replicates: int = 200, *, seed: int = 0, progress: bool | None = None
    ) -> Bootstrap:
        """Refit to resamples of the fit's clusters or, without `cluster`, of its subjects.

        Args:
            seed: the same seed gives the same replicates.
            progress: whether to show a progress bar; by default, on a terminal.

        Example:
            >>> limits = fit.bootstrap(20).summary()

        Reference:
            Efron (1981), JASA 76, 312-319.
        """
        fitted = self._refittable("A bootstrap")
        return bootstrap(
            fitted,
            self.coef,
            replicates,
            seed,
            progress,
            self._has_factors(),
        )

    def influence(self) -> pd.DataFrame:
        """Give the coefficients' derivatives in a factor on each independent unit's weights.

        Returns:
            A row per cluster, or else per subject or row, and a column per coefficient. The
            columns' sums of squares are the robust variances.

        Example:
            >>> robust_se = (fit.influence() ** 2).sum() ** 0.5

        Reference:
            Reid and Crépeau (1985), Biometrika 72, 1-9.
        """
        self._warn_if_unusual()
        fitted = self._with_rows("Influence")
        influence, size = self._of_units(fitted), len(self._estimates.names)
        influence.sample.require_independent_rows("their influence would be taken apart")
        require_memory(16.0 * len(influence.labels) * size, "This influence", "Fit fewer columns.")
        values = np.where(self._estimates.ordinary, influence.on(np.eye(size)), np.nan)
        return by_coefficient(values, influence.labels, self._estimates)

    def anova(self) -> pd.DataFrame:
        """Test each term, and the non-linear part of each spline, by Wald's test.

        A term that is also in an interaction is tested where the other variable is at zero or at
        its reference. `compare` gives likelihood-ratio tests.

        Returns:
            ``statistic``, ``df`` and ``p``, in a row for each term and ``"term: non-linear"``.

        Example:
            >>> tests = js.cox("Surv(days, died) ~ ns(age, df=3) + access", cohort).anova()

        Reference:
            Harrell (2015), Regression Modeling Strategies, section 2.7.
        """
        self._warn_if_unconverged()
        estimates, linear = self._estimates, self._ratio is not None
        if not estimates.terms:
            raise DataError("This model has no terms to test. Use `summary` or `wald`.")
        variables = Variables(self._encoder.design) if self._encoder and linear else None
        table = anova(Evidence([estimates]), variables)
        return with_smooths(table, estimates, self.smooths, self._smooth_columns)

    def save(
        self, path: str | os.PathLike[str], *, times: Numbers = None, exact: bool = False
    ) -> None:
        """Write the printout and what prediction needs, in a file that may be sent to anyone.

        It holds no id, and no patient's time but for a spline's knots. A baseline is pooled between
        round times, with at least 11 events in each step. The loaded fit interpolates between
        those times. At them, a proportional hazard of one event is exact, and others are close.

        Args:
            times: the times to pool between, in place of as many as the events allow.
            exact: whether to keep the baseline whole. That file gives back patients, and only its
                owner can read it.

        Example:
            >>> fit.save("model.jsurv", times=[90, 365, 730])
        """
        archive.write(path, self._contents(Saving.of(times, exact)), private=exact)

    @property
    def _has_likelihood(self) -> bool:
        """Whether `loglik` is a true log-likelihood, as criteria and ratio tests need."""
        return not (self._weighted and self.robust)

    def _criterion(self, cost_of_parameter: float) -> float:
        if not self._has_likelihood:
            return np.nan
        return float(-2 * self.loglik + cost_of_parameter * self.df)

    def _events_by_coefficient(self) -> np.ndarray:
        """Count the events that inform each coefficient: ``[p]``."""
        return np.full(len(self._estimates.names), self.n_events)

    def _learnt(self) -> dict[str, str]:
        """Describe, by name, the knots, centres and scales that give coefficients their meaning."""
        designs = [] if self._encoder is None else [self._encoder.design]
        bases = {} if self._time_effects is None else self._time_effects.bases
        designs += [basis.design for basis in bases.values() if basis.design is not None]
        return {call: repr(state) for d in designs for call, state in d.context.state.items()}

    def _kind_of_model(self) -> tuple:
        """Give what fits must have in common to be of one model, besides their terms."""
        options = (getattr(self, name, None) for name in ("ties", "family", "cause"))
        frailties = [(name, own.distribution) for name, own in self.frailties.items()]
        return type(self), self._ratio, self.robust, self._weighted, *options, *frailties

    def _contents(self, how: Saving) -> Saved:
        saved = {name: getattr(self, name) for name in parts.PUBLIC}
        saved |= {
            name: getattr(self, f"_{name}") for name in (*parts.PRIVATE, "formula", "smooths")
        }
        saved["estimates"] = parts.dump_estimates(self._estimates)
        saved["tests"] = {name: [test.statistic, test.df] for name, test in self._tests.items()}
        saved["layout"] = self._layout and parts.dump_layout(self._layout)
        saved["times"] = self._times if how.times is None else how.times
        saved["smooth_columns"] = {label: list(own) for label, own in self._smooth_columns.items()}
        saved["frailties"] = self._saved_frailties(how)
        if self._encoder is not None:
            saved["encoder"] = dump_encoder(self._encoder_to_save())
        return {"kind": self._KIND, **saved, **self._saved(how)}

    def _saved_frailties(self, how: Saving, change: np.ndarray | None = None) -> Saved | None:
        if self._frailties is None:
            return None
        usable = bool(self.converged or self.infinite)
        return dump_frailties(self._frailties, self._estimates.names, usable, how.exact, change)

    def _encoder_to_save(self) -> Encoder:
        assert self._encoder is not None
        if self._fitted is None:
            return without_rare_labels(self._encoder, self.n)
        return encoder_without_ids(self._encoder, self._fitted.task.sample, self._estimates.names)

    def _saved(self, how: Saving) -> Saved:
        """Give the family's own part of a file."""
        if how.times is not None:
            raise DataError(
                "This fit has no curves, and its file holds only estimates. Leave out `times`."
            )
        return {}

    @classmethod
    def _load(cls, saved: Saved, supplied: Supplied) -> Self:
        return cls._restored(Fit(**parts.load_common(saved, supplied)), saved, supplied)

    @classmethod
    def _restored(cls, plain: "Fit", saved: Saved, supplied: Supplied) -> Self:
        return cls._from(plain)

    @classmethod
    def _from(cls, plain: "Fit", **more: Any) -> Self:
        """Extend a plain fit by a family's fields."""
        return cls(**{part.name: getattr(plain, part.name) for part in fields(Fit)} | more)

    @property
    def _analysis(self) -> Any:
        """What the family works out from the rows, or has kept of that."""
        return self._fitted.analysis if self._stored is None and self._fitted else self._stored

    @property
    def _devices(self) -> Addresses:
        return () if self._fitted is None else self._fitted.devices

    @property
    def _in_memory(self) -> FittedRows | None:
        usable = self._fitted is not None and not (self._fitted.scanned or self._no_refits)
        return self._fitted if usable else None

    @property
    def _pooled(self) -> bool:
        """Whether its baseline is from a file that pools events."""
        return False

    @property
    def _time_effects(self) -> TimeEffects | None:
        return None

    def _sections(self) -> Sections | None:
        """Give its parts, if it is made of a regression for each of several kinds of event."""
        return None

    @jax.enable_x64(True)
    def _of_units(self, fitted: FittedRows) -> Influence:
        if self._frailties is None:
            return self._influence()
        return units.influence(fitted.task, fitted.solution)

    def _influence(self) -> Influence:
        fitted = self._with_rows("Influence")
        bread = fitted.solution.covariance @ fitted.task.to_reported.T
        return Influence.of_scores(fitted.evaluation, fitted.task.sample, bread)

    def _has_factors(self) -> bool:
        if (encoder := self._encoder) is None:
            return False
        labelled = any(levels is not None for levels in encoder.design.variables.values())
        return labelled or any("[T." in name for name in encoder.design.names)

    def _require_converged(self, what: str) -> None:
        if not (self.converged or self.infinite):
            # The first alert says why it stopped, and whether more steps could help.
            raise ConvergenceError(" ".join([f"{what} needs a converged fit.", *self._alerts[:1]]))

    def _refittable(self, what: str) -> FittedRows:
        self._require_converged(what)
        return self._with_rows(what)

    def _with_rows(self, what: str) -> FittedRows:
        self._task(what).sample.require_in_memory(what)
        assert self._fitted is not None
        return self._fitted

    def _task(self, what: str = "A comparison") -> Task:
        if self._fitted is None or self._no_refits:
            raise DataError(f"{what} {self._no_refits or _NO_ROWS}")
        return self._fitted.task

    @property
    def _evaluation(self) -> Evaluation:
        """The likelihood at the estimate."""
        assert self._fitted is not None
        return self._fitted.evaluation

    def _warn_if_unconverged(self) -> None:
        if not self.converged and not self.infinite and self.n_iter:
            warn("This result comes from a fit that did not converge.", ConvergenceWarning)

    def _warn_if_unusual(self) -> None:
        self._warn_if_unconverged()
        if self.infinite and not self.converged:
            message = f"{quoted(self.infinite)} is infinite; this result takes it as very large."
            warn(message, ConvergenceWarning)

    def _check_nests(self, reduced: "Fit") -> None:
        """Raise unless `reduced` is a special case of this model, fitted to the same rows."""
        require_same_rows(reduced._task().sample, self._task().sample)
        require_same_frailties(reduced._task().frailties, self._task().frailties)
        extra = set(reduced._estimates.terms) - set(self._estimates.terms)
        if extra and self._task().sample.scanned:
            raise DataError(
                "On a scan, the larger model must have every term of the smaller; "
                f"it lacks {quoted(extra)}."
            )

    @property
    def _exp_coef(self) -> str | None:
        """The name of exp(coef), where it has a meaning."""
        return self._ratio if is_ratio(self._ratio) else None

    @property
    def _coefficients(self) -> Coefficients:
        about = (self._exp_coef, self.robust, self.converged, self._time_effects)
        return Coefficients(self._estimates, *about)

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """Let a model add its own doubts to the `status` of its coefficients."""
        return table

    def _report(self, level: float = 0.95) -> Report:
        footer = []
        if self._has_likelihood:
            null = f" (null {self.loglik_null:,.3f})" if np.isfinite(self.loglik_null) else ""
            name = "Marginal log-likelihood" if self._frailties else "Log-likelihood"
            footer = [
                f"{name} = {self.loglik:,.3f}{null}",
                f"AIC = {self.aic:,.2f}, BIC = {self.bic:,.2f} (n = {self.n_events:,} events) "
                f"or {self.bic_observations:,.2f} (n = {self.n:,} observations)",
            ]
        for key, test in self._tests.items():
            if test.df and not (self.robust and key == "likelihood_ratio"):
                robust = " (robust)" if self.robust else ""
                footer.append(f"{_TEST_NAMES[key]} test{robust}: {test._line()}")
        header = list(self._header)
        notes = [*self._coefficients.notes(), *self._notes]
        if self._pooled:
            notes.append(POOLED)
        ratio = self._exp_coef if self._estimates.effects.any() else None
        table = printed(self._marked(self._coefficients.as_read(level)), ratio, self.robust, level)
        if not self._has_likelihood:
            table = table.drop(columns="model se", errors="ignore")
        for frailty in reversed(list(self.frailties.values())):
            notes = [*frailty._notes(), *notes]
            if self.converged or self.infinite:
                footer = [*frailty._lines(level if self._fitted else 0.95), *footer]
        if self._smooths:
            table = table[~in_smooths(self._smooth_columns, len(table))]
            own = Report("Smooth terms", [], self.smooths.drop(columns="penalty"), [], []).text()
            footer = [*own.replace("\n\n", "\n").splitlines(), "", *footer]
        if len(table) > _MOST_PRINTED:
            footer.insert(0, f"... `summary()` has all {len(table):,} coefficients.")
            table = table.head(_PRINTED_OF_MANY)
        return Report(self._title, header, table, footer, notes, self._alerts)


_register(Fit)
