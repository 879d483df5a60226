"""The table of a Cox fit's baseline, and the names of its methods."""

import numpy as np
import pandas as pd

from jaxsurv.data.tables.groups import level_labels
from jaxsurv.errors import warn
from jaxsurv.estimators.baseline import RiskTable

METHODS = ("breslow", "efron", "kalbfleisch-prentice", "product-limit")


def default_method(ties: str) -> str:
    return "efron" if ties == "efron" else "breslow"


def baseline_frame(
    table: RiskTable, hazard: np.ndarray, score: np.ndarray, method: str, strata: pd.Index | None
) -> pd.DataFrame:
    """Tabulate the baseline for a row whose score, at each time, is `score`."""
    log_effective = table.log_effective - score
    if np.any(np.abs(log_effective) > 700):
        warn(
            "The baseline overflows or underflows because these covariate values lie far from the "
            'data. Pass `at="mean"` or realistic values; predictions are not affected.'
        )
    with np.errstate(all="ignore"):
        effective = np.exp(log_effective)
        increment = np.exp(np.log(hazard) - log_effective)
        loss = increment
        if method == "product-limit":
            if np.any(increment > 1 + 1e-12):
                warn(
                    "The events outnumber the effective risk set at time "
                    f"{table.time[np.argmax(increment > 1 + 1e-12)]:g}, so the product-limit "
                    'baseline is zero from there on. "kalbfleisch-prentice" has no such limit.'
                )
            increment = np.where(increment > 1 - 1e-12, 1, increment)
            loss = -np.log1p(-increment)
        elif method == "kalbfleisch-prentice":
            increment = -np.expm1(-loss)
    stratum = table.stratum
    # pandas' compensated running sum turns infinity into NaN, so infinite steps go separately.
    steps = pd.DataFrame({"loss": np.where(np.isinf(loss), 0, loss), "over": np.isinf(loss)})
    totals = steps.groupby(stratum).cumsum()
    cumulative = np.where(totals["over"] > 0, np.inf, totals["loss"])
    columns = {} if strata is None else {"stratum": level_labels(strata)[stratum]}
    columns["time"] = table.time
    if not table.pooled:
        columns["at_risk"] = table.at_risk.astype(np.int64)
        columns["effective_at_risk"] = effective
        columns["events"] = table.events.astype(np.int64)
        if not np.array_equal(table.events, table.event_weight):
            columns["weighted_events"] = table.event_weight
    survival = np.exp(-cumulative)
    curves = {"increment": increment, "cumulative_hazard": cumulative, "survival": survival}
    return pd.DataFrame(columns | curves)
