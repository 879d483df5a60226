"""Keep patients' ids out of a saved file, where they are the labels of groups or of columns."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from jaxsurv.data.new_rows import Encoder
from jaxsurv.data.sample import Sample, names_patients
from jaxsurv.data.tables.groups import Groups
from jaxsurv.errors import DataError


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
    if sample.strata is None or encoder.strata is None:
        return encoder
    return replace(encoder, strata=labels_without_ids(sample.strata, sample, coefficients))


def _refuse_coefficients_by(column: object, coefficients: Sequence[str]) -> None:
    pattern = rf"\b{re.escape(str(column))}\)?\["
    if any(re.search(pattern, name) for name in coefficients):
        raise DataError(
            f"Coefficients are named after single patients, by `{column}`, and a file must "
            "hold no ids. Refit with those as `cluster` or in `frailty()`."
        )
