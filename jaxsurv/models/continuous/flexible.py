"""Royston and Parmar's flexible parametric models."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from jaxsurv.data.formula.time_basis import increasing
from jaxsurv.data.formula.time_effects import MOST_VARYING_DF, is_varying_df
from jaxsurv.data.given import Column, Numbers
from jaxsurv.data.sample import Sample
from jaxsurv.engine import blocks
from jaxsurv.engine.autodiff import Whole
from jaxsurv.engine.design import Standardiser, split_design
from jaxsurv.engine.devices import Choice
from jaxsurv.engine.limits import require_room
from jaxsurv.engine.rows import MemoryRows
from jaxsurv.errors import DataError, require_choice, require_count, suggestion, warn
from jaxsurv.fitting.engine_rows import rows_of
from jaxsurv.fitting.penalty_option import PenaltyOption
from jaxsurv.fitting.spec import Spec
from jaxsurv.fitting.task import DEFAULT_STEPS, reject
from jaxsurv.models.continuous import setup
from jaxsurv.models.continuous.assembly import assemble
from jaxsurv.models.continuous.fit import ContinuousFit
from jaxsurv.models.continuous.loss import HazardLoss, hazard_rows
from jaxsurv.models.continuous.royston_parmar import SCALES, Knots, RoystonParmar, basis
from jaxsurv.models.continuous.study import Parameters, Predictor, Study
from jaxsurv.models.continuous.wrappers import Rescaled
from jaxsurv.term_names import find_terms

_RATIOS = {"hazard": "hazard_ratio", "odds": "odds_ratio", "normal": None}
_MOST_DF = 30


def flexible(
    formula: object,
    data: object = None,
    *,
    df: int | None = None,
    scale: str = "hazard",
    knots: Numbers = None,
    varying: Mapping[str, int] | None = None,
    cure: str | None = None,
    background: Column = None,
    offset: Column = None,
    cluster: Column = None,
    weights: Column = None,
    counts: Column = None,
    subject: Column = None,
    frailty: Any = None,
    penalty: PenaltyOption = None,
    robust: bool | None = None,
    init: Any = None,
    max_iter: int = DEFAULT_STEPS,
    device: Choice = None,
) -> ContinuousFit:
    """Fit a Royston-Parmar model: a smooth baseline of any shape, as Stata's ``stpm2`` does.

    A link of survival is s(log t) + xβ, where s is a natural cubic spline with the coefficients
    ``gamma0``, ``gamma1``, ... of flexsurv. A positive β shortens life. The fit warns if its
    hazard is negative anywhere in a row's follow-up.

    Args:
        df: the spline's degrees of freedom: by default 3, or fewer if so many times are tied that
            knots would coincide. Its df + 1 knots are equally spaced
            quantiles of the log event times.
        scale: ``"hazard"``, for the log cumulative hazard; ``"odds"``, for the log odds of having
            failed; or ``"normal"``, for its probit. With ``df=1`` they are the Weibull,
            log-logistic and log-normal.
        knots: instead of `df`, the times of the knots, with both boundaries.
        varying: terms whose effects change with time, each with its own df, up to 10:
            ``{"sex": 2}``.
        cure, background, frailty: as in `parametric`.
        formula, data, offset, cluster, weights, counts, subject, penalty, robust, init, max_iter,
            device: as in `cox`. The outcome may be a `Between`.

    Example:
        >>> smooth = js.flexible("Surv(days, died) ~ age + sex", cohort, df=4, varying={"sex": 2})
        >>> ratios = smooth.hazard_ratio("sex", times=[90, 365, 1095])

    Reference:
        Royston and Parmar (2002), Statistics in Medicine 21, 2175-2197.
    """
    require_choice("scale", scale, SCALES)
    reject(df=df, knots=knots)
    study = Study.read(Spec.read("flexible", locals()), cure)
    cohort, sample, design, x = study.cohort, study.sample, study.cohort.design, study.cohort.matrix
    cohort.rows.require_intercept()
    setup.check_times(sample, instant_events=False)
    events = _log_event_times(sample)
    if knots is None:
        own = _default_knots(sample, events) if df is None else _placed(sample, events, df)
    else:
        own = _given(knots)
    changing = {
        term: _placed(sample, events, size) for term, size in _varying(varying, study).items()
    }
    columns = [(at, changing[term]) for term in changing for at in study.main[term]]
    placed = Knots(own, tuple(pair[1] for pair in columns))
    hazard = RoystonParmar(scale, study.columns, tuple(pair[0] for pair in columns))
    require_room(
        len(design.names) + sum(map(len, (own, *placed.varying))),
        "Use fewer terms.",
        len(x) * x.shape[1],
    )

    laid = _parameters(study, own, changing, events)
    start = np.zeros(len(laid.names))
    start[:2] = np.array([setup.log_crude_rate(sample), 1]) / (1.7 if scale == "normal" else 1)

    def build(part: Sample, x: np.ndarray) -> MemoryRows:
        size = blocks.block_size(cohort.rows_at_once, x.shape[1], study.may_have_several_peaks)
        # Spare rows copy the first: at x = 0, where no patient may be, the hazard can be negative.
        width = blocks.padded_width(size, x.shape[1])
        x_blocks = split_design(x, size, None, width, spare=x[:1][0])
        return hazard_rows(part, x_blocks, frail=bool(cohort.frailties))

    with study.spec.running(cohort):
        rows = rows_of(cohort, build)
        shared = jax.device_put((laid.to_reported, placed))
        objective = Whole(HazardLoss(Rescaled(study.observed(hazard))), rows, shared)
        task = setup.linear_task(objective, study, laid, np.linalg.solve(laid.to_reported, start))
        # The solver's first spline coefficient is the straight line's, so zeros leave that line.
        straight = dict.fromkeys(range(2, len(own)), 0.0)
        constant = {at: 0.0 for term in changing for at in laid.terms[f"{term}:t"]}
        task = study.with_starts(task, [straight, constant] if study.may_have_several_peaks else [])
        fit = study.estimate(task, task.from_reported(init))
        title = f"Royston-Parmar model on the {scale} scale, with {len(own) - 1} df"
        return assemble(fit, study, hazard, title, placed, family="flexible", _ratio=_RATIOS[scale])


def _log_event_times(sample: Sample) -> np.ndarray:
    """An interval stands at its midpoint."""
    times = sample.stop if sample.left is None else (sample.left + sample.stop) / 2
    return np.log(np.repeat(times[sample.event], sample.row_counts[sample.event].astype(int)))


def _default_knots(sample: Sample, events: np.ndarray) -> np.ndarray:
    """Take three degrees of freedom, or as many as the events' distinct times allow."""
    with suppress(DataError):
        return _placed(sample, events, 3)
    try:
        knots = _placed(sample, events, 2)
    except DataError:
        knots = _placed(sample, events, 1)
    warn(f"The events have too few distinct times for 3 df, so the spline has {len(knots) - 1}.")
    return knots


def _placed(sample: Sample, events: np.ndarray, df: int) -> np.ndarray:
    require_count("df", df, 1)
    if df > _MOST_DF:
        raise DataError(f"`df` can be at most {_MOST_DF}; got {df}. From 3 to 6 is usual.")
    knots = np.quantile(events, np.linspace(0, 1, df + 1))
    if sample.left is not None:  # as in flexsurv: the exact times, if they will do as boundaries
        ends = np.r_[sample.left, sample.stop]
        for times in (ends[ends > 0], sample.stop[sample.event & (sample.left == sample.stop)]):
            trial = (
                np.r_[np.log(times.min()), knots[1:-1], np.log(times.max())]
                if len(times)
                else knots
            )
            knots = trial if (np.diff(trial) > 0).all() else knots
    if not (np.diff(knots) > 0).all():
        raise DataError(
            f"The events have too few distinct times for {df} df: some knots coincide. Lower `df`, "
            "or pass `knots`."
        )
    return knots


def _given(knots: Numbers) -> np.ndarray:
    times = increasing(knots, "`knots`")
    if not (2 <= len(times) <= _MOST_DF + 1 and times[0] > 0 and times[-1] < np.inf):
        raise DataError(f"`knots` are positive times, with both boundaries; got {knots!r}.")
    if len(times) == 2:
        warn("Two `knots` are the boundaries, and give a straight line. Add the inner ones too.")
    return np.log(times)


def _varying(varying: object, study: Study) -> dict[str, int]:
    if not isinstance(varying, Mapping | None):
        raise DataError(f'`varying` maps terms to their df, as in {{"sex": 2}}; got {varying!r}.')
    found = {}
    for name, df in (varying or {}).items():
        if len(terms := find_terms(name, study.main)) != 1 or terms[0] in found:
            raise DataError(
                f"`varying` names `{name}`, which must be one of the formula's terms, named once. "
                f"{suggestion(name, study.main)}"
            )
        if not is_varying_df(df):
            raise DataError(
                f"In `flexible`, `varying` gives each term's degrees of freedom, from 1 to "
                f"{MOST_VARYING_DF}; `{name}` has {df!r}. For cut points in time, use `cox` with a "
                f"list, as in `varying={{{name!r}: {np.ravel(df).tolist()}}}`."
            )
        found[terms[0]] = df
    return found


def _whitening(knots: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the spline's mean, and the coefficients of its uncorrelated combinations."""
    points = np.r_[
        events[:: len(events) // 512 + 1], knots, np.convolve(knots, [0.5, 0.5], "valid")
    ]
    values = basis(np, knots, points)
    back = np.linalg.inv(np.linalg.qr(values - values.mean(axis=0), "r") / np.sqrt(len(points)))
    return values.mean(axis=0), back * np.sign(back.diagonal())


def _parameters(
    study: Study, knots: np.ndarray, changing: Mapping[str, np.ndarray], events: np.ndarray
) -> Parameters:
    names, scaling = study.cohort.design.names, Standardiser.of(study.cohort.matrix)
    splines = [
        Predictor([f"{names[at]}:gamma{n}" for n in range(1, len(own))])
        for term, own in changing.items()
        for at in study.main[term]
    ]
    gammas = Predictor([f"gamma{n}" for n in range(len(knots))], "", study.main)
    laid = study.parameters([gammas, *splines], scaling, by_columns=True)
    back, spline, at = laid.to_reported, slice(1, len(knots)), len(knots) + study.columns
    back[spline] = 0
    mean, back[spline, spline] = _whitening(knots, events)
    back[0, spline] = -mean @ back[spline, spline]
    for term, own in changing.items():
        (mean, block), first = _whitening(own, events), at
        for column in study.main[term]:
            spline, level, at = slice(at, at + len(own) - 1), len(knots) + column, at + len(own) - 1
            back[spline, spline] = block / scaling.scale[column]
            back[level, spline] = -mean @ back[spline, spline]
            laid.columns[spline] = column
            laid.effects[spline], laid.aliased[spline] = True, laid.aliased[level]
        laid.terms[f"{term}:t"] = tuple(range(first, at))
    return laid
