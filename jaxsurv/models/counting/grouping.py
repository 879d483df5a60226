"""Read the input of an estimator whose right-hand side names groups, not covariates."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.inputs import gather
from jaxsurv.data.sample import Sample, make_sample
from jaxsurv.data.tables.columns import is_table
from jaxsurv.data.tables.groups import Groups
from jaxsurv.errors import DataError, warn

MOST_GROUPS = 10_000


def is_scan(data: object) -> bool:
    """A scan is told by name, so that pyarrow loads only for one."""
    return type(data).__name__ == "Scan"


def read_groups(
    formula: object,
    data: Any,
    keywords: dict[str, Any],
    merge_times: bool,
    *,
    stratified: bool = False,
    grouped: bool = False,
    events: str = "one",
    between: bool = False,
) -> tuple[Sample, Groups]:
    """Unless the estimator is `stratified`, ``strata(...)`` is one more way to name groups.

    `events` may also be "competing", or "moves" if follow-up goes on after them.
    """
    stream = None
    if is_scan(data) and events == "one" and not between:
        from jaxsurv.data.scan.survey import collapse

        rows, stream = collapse(formula, data, keywords)
    else:
        if not isinstance(formula, str) and data is not None and not is_table(data):
            name, data, keywords = getattr(data, "name", None), None, keywords | {"group": data}
        rows = gather(formula, data, keywords, grouped, several=events != "one", between=between)
    for key in rows.extras.keys() - keywords.keys() - {"strata"}:
        raise DataError(f"This estimator cannot use `{key}(...)`. Remove it from the formula.")
    factors = dict.fromkeys(factor for term in rows.terms for factor in term)
    columns = {f.label: rows.column(f) for f in factors}
    if "group" in rows.extras:
        columns["group" if name is None else str(name)] = rows.extras.pop("group")["group"]
    if not stratified:
        columns |= rows.extras.pop("strata", {})
    # Groups are no covariates.
    sample = make_sample(replace(rows, terms=[]), merge_times, moves=events == "moves")
    if events != "one":
        sample.require_events()
    elif not (stratified or sample.event.any()):  # a test raises instead
        warn(sample.without_events())
    if stream is not None:
        sample = replace(sample, notes=stream.notes + sample.notes, n_dropped=stream.n_dropped)
    if not columns:
        return sample, Groups(np.zeros(len(sample.stop), np.int64), pd.Index(["all"]))
    groups = Groups.of(columns)
    if len(groups.levels) > MOST_GROUPS:
        raise DataError(
            f"{', '.join(columns)} makes {len(groups.levels):,} groups; the limit is "
            f"{MOST_GROUPS:,}. Band a continuous variable with `cut`, or use `cox`."
        )
    return sample, groups


def members(groups: Groups) -> list[np.ndarray | slice]:
    """Index the rows of each group."""
    if len(groups.levels) == 1:
        return [slice(None)]
    order = np.argsort(groups.codes.astype(np.int16, copy=False), kind="stable")
    return [*np.split(order, np.cumsum(np.bincount(groups.codes, None, len(groups.levels)))[:-1])]
