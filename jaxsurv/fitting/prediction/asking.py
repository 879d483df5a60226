"""Read what a user asks a fit to predict for: some rows, or a population."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.given import Column, Data
from jaxsurv.data.new_rows import Encoder, NewRows, per_row
from jaxsurv.data.population import Population
from jaxsurv.data.tables.columns import numbers
from jaxsurv.errors import DataError, refuse_rows, require_choice
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.frailty.new_rows import GroupEncoder
from jaxsurv.fitting.prediction.front import Prediction, with_given
from jaxsurv.fitting.prediction.groups import GroupEffects, Spread
from jaxsurv.fitting.prediction.predictor import Patients, Predictor
from jaxsurv.fitting.prediction.standardised import Comparison
from jaxsurv.results.curves import About, Target
from jaxsurv.results.testing import critical_value

Result = TypeVar("Result", bound=Comparison)


class PerRow(NamedTuple):
    """The options that may have a value for each row."""

    given: Column = None
    strata: Column = None
    offset: Column = None
    weights: Column = None
    cluster: Column = None
    groups: Column = None
    frailty: str = "known"


def read_given(
    given: Column, reader: Encoder, newdata: Data, labels: pd.Index
) -> np.ndarray | None:
    """Read a time, a time for each row, or the name of a column of them. Missing ones are NaN."""
    if given is None:
        return None
    if isinstance(given, str):
        if newdata is None:
            raise DataError(f"`given` names the column `{given}`, so pass `newdata` with it.")
        values = reader.table(newdata)[given]
    else:
        values = per_row(given, "given", labels)
    present, times = values.notna().to_numpy(), np.full(len(labels), np.nan)
    times[present] = numbers(values[present], "given", labels[present])
    return times


def patients_given(
    model: Predictor, rows: NewRows, given: Column, reader: Encoder, newdata: Data
) -> Patients:
    return with_given(model.patients(rows), read_given(given, reader, newdata, rows.labels))


def with_frailties(fit: Fit, model: Predictor, kind: str) -> Predictor:
    """Let the model predict for a ``"known"`` or a ``"typical"`` group, or ``"averaged"``."""
    if (frailties := fit._frailties) is None:
        return model
    terms, uncertainty = frailties.terms, frailties.analysis.uncertainty
    spread = Spread(
        *(sum(t.variance for t in terms if t.distribution == name) for name in Spread._fields)
    )
    averaged = kind == "averaged" and any(spread)
    groups = GroupEffects(
        uncertainty.with_variances_known() if averaged else uncertainty.cov,
        np.concatenate([term.effects for term in terms]),
        uncertainty.loadings,
        np.nan_to_num(uncertainty.own),
        int(np.argmax(np.diff(frailties.starts))),
        spread if averaged else None,
        frailties.typical,
    )
    return model.with_frailties(groups)


def _reader(fit: Fit, encoder: Encoder, options: PerRow) -> Encoder:
    require_choice("frailty", options.frailty, ("known", "typical", "averaged"))
    frailties = fit._frailties
    if frailties is None and not (options.frailty == "known" and options.groups is None):
        raise DataError("This fit has no frailty. Leave out `frailty` and `groups`.")
    if frailties is not None and options.frailty == "known":
        return GroupEncoder.around(encoder, frailties, options.groups)
    if options.groups is not None:
        raise DataError('`groups` goes with `frailty="known"`. Leave it out.')
    return encoder


def prediction(
    fit: Fit,
    model: Predictor,
    reader: Encoder,
    newdata: Data,
    options: PerRow,
    about: About,
    target: Target | None = None,
) -> Prediction:
    fit._warn_if_unusual()
    model, reader = with_frailties(fit, model, options.frailty), _reader(fit, reader, options)
    rows = reader.encode_lazily(newdata, options.strata, options.offset)
    patients = patients_given(model, rows, options.given, reader, newdata)
    return Prediction(model, patients, about, target, fit._devices, fit._times)


def population(
    fit: Fit,
    reader: Encoder,
    fitted: Covariates | None,
    data: Data,
    settings: object,
    options: PerRow,
) -> tuple[Population, np.ndarray | None]:
    fit._warn_if_unusual()
    return _population(_reader(fit, reader, options), fitted, data, settings, options)


def _population(
    reader: Encoder, fitted: Covariates | None, data: Data, settings: object, options: PerRow
) -> tuple[Population, np.ndarray | None]:
    """Give the rows to average over, and any times that they are `given`."""
    arrays = {name: getattr(options, name) for name in ("strata", "offset", "cluster", "groups")}
    found = Population.of(reader, fitted, data, settings, options.weights, arrays)
    if options.given is None:
        return found, None
    table = reader.table(data)
    labels = pd.RangeIndex(len(table)) if table.index is None else table.index
    given = np.asarray(read_given(options.given, reader, data, labels))
    refuse_rows(np.isnan(given) & found.kept, "`given` is missing", "Drop those rows.", labels)
    return found, given[found.kept]


def standardised(
    result: type[Result],
    fit: Fit,
    make_model: Callable[[], Predictor],
    rows: tuple[Population, np.ndarray | None],
    level: float,
    extend: bool,
    about: About,
    **more: Any,
) -> Result:
    critical_value(level)
    require_choice("extend", extend, (True, False))
    about = about._replace(
        weighted=about.weighted or bool(np.ptp(rows[0].share / rows[0].counts) > 1e-15)
    )
    return result(make_model, *rows, level, extend, fit._alerts, about, fit._devices, **more)


def standardised_without_errors(
    result: type[Result],
    make_model: Callable[[], Predictor],
    reader: Encoder,
    data: Data,
    settings: object,
    options: PerRow,
    extend: bool,
    about: About,
    **more: Any,
) -> Result:
    """For a model whose curves have no errors. It does not matter which rows are independent."""
    require_choice("extend", extend, (True, False))
    options = options._replace(cluster=range(len(reader.table(data))))
    rows = _population(reader, None, data, settings, options)
    return result(make_model, *rows, 0.95, extend, (), about, (), **more)
