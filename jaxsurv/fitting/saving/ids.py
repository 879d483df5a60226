"""Keep patients' ids out of a saved file, where they are the labels of groups or of columns."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.sample import Sample, names_patients
from jaxsurv.data.tables.groups import Groups
from jaxsurv.errors import DataError
from jaxsurv.estimators.round_times import FEWEST_EVENTS


def labels_without_ids(groups: Groups, sample: Sample, coefficients: Sequence[str]) -> pd.Index:
    """Give the labels to save for groups of the fitted rows. Single patients are numbered."""
    if not sample.are_people(groups):
        return groups.levels
    _refuse_coefficients_by(groups.levels.name, coefficients)
    names = [f"patient {number + 1}" for number in range(len(groups.levels))]
    return pd.Index(names, name=", ".join(map(str, groups.levels.names)))


def encoder_without_ids(encoder: Encoder, sample: Sample, coefficients: Sequence[str]) -> Encoder:
    subject = [] if sample.subject is None else [sample.subject.levels.name]
    for column in (*subject, *filter(names_patients, encoder.design.variables)):
        _refuse_coefficients_by(column, coefficients)
    encoder = without_rare_labels(encoder, sample.n, subject)
    if sample.strata is None or encoder.strata is None:
        return encoder
    return replace(encoder, strata=labels_without_ids(sample.strata, sample, coefficients))


def encoder_or_refusal(encoder: Encoder, sample: Sample) -> Encoder | DataError:
    """Decide now what may be saved, for a model that does not keep its rows until then."""
    try:
        return encoder_without_ids(encoder, sample, encoder.design.names)
    except DataError as refusal:
        return refusal.with_traceback(None)


def without_rare_labels(encoder: Encoder, n: int, ids: Sequence[object] = ()) -> Encoder:
    """Forget the values of text that only an expression reads, if they may be patients' own.

    Ids and dates are such. Their values would serve only to catch a misspelt one in new rows.
    """
    design = encoder.design
    shown = [*design.levels.values(), *([] if encoder.strata is None else [encoder.strata])]

    def is_personal(name: object, values: pd.Index | None) -> bool:
        if values is None or any(set(values) <= set(levels) for levels in shown):
            return False
        return name in ids or names_patients(name) or len(values) > max(n / FEWEST_EVENTS, 2)

    for context in (design.context, encoder.context):
        for name, values in context.categories.items():
            if is_personal(name, values):
                raise DataError(
                    f"The formula reads `{name}`, whose categories may be patients' own, and a "
                    "file must not hold those. Make that term a column of the table, and refit."
                )
    personal = [name for name, values in design.variables.items() if is_personal(name, values)]
    if not personal:
        return encoder
    variables = {**design.variables, **dict.fromkeys(personal)}
    return replace(encoder, design=replace(design, variables=variables))


def _refuse_coefficients_by(column: object, coefficients: Sequence[str]) -> None:
    pattern = rf"\b{re.escape(str(column))}\)?\["
    if any(re.search(pattern, name) for name in coefficients):
        raise DataError(
            f"Coefficients are named after single patients, by `{column}`, and a file must "
            "hold no ids. Refit with those as `cluster` or in `frailty()`."
        )
