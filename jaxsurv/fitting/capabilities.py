"""What each regression model needs of its rows, and which features it allows.

The checks, the manual's matrix and the test of every allowed pair are all made from this table.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxsurv.errors import DataError

# How messages and the manual name each feature.
FEATURES = {
    "strata": "strata",
    "late entry": "late entry",
    "intervals": "`Between`",
    "weights": "`weights`",
    "cluster": "`cluster`",
    "smooth": "`s(...)`",
    "frailty": "`frailty(...)`",
    "varying": "`varying`",
    "penalty": "`penalty`",
    "firth": "Firth's correction",
    "exact ties": "exact ties",
    "log_risk": "`log_risk`",
    "cure": "`cure`",
    "ancillary": "`ancillary`",
    "background": "`background`",
    "mixed precision": "mixed precision",
    "devices": "several devices",
    "scan": "a scan",
}


class Refusal(NamedTuple):
    reason: str  # with the remedy
    has_meaning: bool = False  # whether it could be fitted, and merely is not


class Model(NamedTuple):
    allows: Collection[str]
    refuses: Mapping[str, Refusal] = {}  # any other feature is no option of this model's
    several_events: bool = False
    grouped: bool = False  # whether it takes `Intervals`, and reads `t` as time
    wide: bool = False  # whether it takes sparse columns, or more than there are rows


_IN_MEMORY = Refusal("It needs all rows at once. Load them with `read`.", True)
_ONE_DEVICE = Refusal("It needs all rows on one device. Pass one `device`.", True)
_NEEDS_ORDER = Refusal(
    "A risk set needs the order of events, which intervals leave open. For hazard ratios with a "
    "baseline of any shape, use `flexible`."
)
_ONLY_COX = Refusal("It is built only for `cox`. Use a ridge, by passing a number.", True)
_BY_CAUSE = Refusal(
    "The fits would need their frailties' correlation. Use `cluster`, or fit one cause by `cox`.",
    True,
)
_COMMON = ("late entry", "weights", "cluster", "penalty", "devices")
_CONTINUOUS = (*_COMMON, "intervals", "cure", "background")
_TRANSITIONS = (*_COMMON, "strata", "smooth", "varying")
_NOT_FOR_TRANSITIONS = {"intervals": _NEEDS_ORDER, "frailty": _BY_CAUSE, "firth": _ONLY_COX}
_COX_ALONE = ("firth", "exact ties", "log_risk", "mixed precision")

MODELS = {
    "cox": Model(
        (*_COMMON, "strata", "smooth", "frailty", "varying", "scan", *_COX_ALONE),
        {"intervals": _NEEDS_ORDER},
        wide=True,
    ),
    "fine_gray": Model(
        (*_COMMON, "strata", "smooth", "varying", "scan"),
        {
            "intervals": _NEEDS_ORDER,
            "frailty": Refusal(
                "A pseudo-likelihood has no integral from which to estimate a variance. Use "
                "`cluster`."
            ),
            "firth": _ONLY_COX,
        },
        several_events=True,
    ),
    "cause_specific": Model((*_TRANSITIONS, "scan"), _NOT_FOR_TRANSITIONS, several_events=True),
    "multistate": Model(
        _TRANSITIONS, _NOT_FOR_TRANSITIONS | {"scan": _IN_MEMORY}, several_events=True
    ),
    "discrete_hazard": Model(
        (*_COMMON, "strata", "smooth", "frailty", "varying", "scan"),
        {
            "intervals": Refusal(
                "Its intervals are the same for all. Write `Surv(right, event)`, or use `flexible`."
            ),
            "firth": _ONLY_COX,
        },
        grouped=True,
    ),
    "parametric": Model(
        (*_CONTINUOUS, "strata", "smooth", "frailty", "ancillary", "scan"), {"firth": _ONLY_COX}
    ),
    "flexible": Model(
        (*_CONTINUOUS, "smooth", "frailty", "varying", "scan"),
        {
            "strata": Refusal(
                "A baseline for each level is an effect that varies. Make the factor a term, and "
                "name it in `varying`."
            ),
            "firth": _ONLY_COX,
        },
    ),
    "hazard_model": Model(
        (*_CONTINUOUS, "frailty"),
        {
            "strata": Refusal("The baseline is yours to write. Use the factor as a term, in `x`."),
            "smooth": Refusal(
                "Its parameters need not be the columns' coefficients. Write `ns(x, df=4)`."
            ),
            "firth": _ONLY_COX,
            "scan": _IN_MEMORY,
        },
    ),
    "cox_path": Model(
        ("strata", "late entry", "weights", "cluster"),
        {
            "intervals": _NEEDS_ORDER,
            "smooth": Refusal("The path sets every column's penalty. Write `ns(x, df=4)`."),
            "frailty": Refusal("The path sets every penalty. Make the groups a factor, or strata."),
            "devices": _ONE_DEVICE,
            "scan": _IN_MEMORY,
        },
        several_events=True,
        wide=True,
    ),
}

_POOLED_ONLY = Refusal('It is built for `ties="efron"` and `ties="breslow"`. Use one.', True)
_LINEAR_ONLY = Refusal("It is built for a linear predictor. Leave out `log_risk`.", True)
_OTHER_SHRINKAGE = Refusal("Each is a prior for the same coefficients. Leave one out.")
_ONLY_STARTS = Refusal("Mixed precision only starts an ordinary fit. Leave out `precision`.", True)
# Pairs that no model takes together.
CLASHES: Mapping[tuple[str, str], Refusal] = {
    ("frailty", "cluster"): Refusal(
        "Both describe how rows depend on each other. Make the clusters a frailty too, as in "
        "`frailty(cluster/group)`."
    ),
    ("frailty", "cure"): Refusal(
        "A frailty could act on the chance of cure or on the time to failure, and a mixture is "
        "itself a frailty. Use `cluster`."
    ),
    ("exact ties", "weights"): Refusal(
        'They have no agreed meaning with sampling weights. Use `ties="efron"`; or, if the weights '
        "count identical subjects, pass them as `counts`."
    ),
    ("log_risk", "smooth"): MODELS["hazard_model"].refuses["smooth"],
    ("log_risk", "varying"): Refusal(
        "`varying` changes a column's coefficient, which a function of your own need not have. Use "
        "`hazard_model`."
    ),
    **{("firth", other): _OTHER_SHRINKAGE for other in ("penalty", "smooth", "frailty")},
    **{("log_risk", other): _LINEAR_ONLY for other in ("firth", "frailty")},
    **{("exact ties", other): _POOLED_ONLY for other in ("varying", "frailty")},
    **{("mixed precision", other): _ONLY_STARTS for other in ("varying", "exact ties", "log_risk")},
    **{(other, "devices"): _ONE_DEVICE for other in _COX_ALONE},
    **{(other, "scan"): _IN_MEMORY for other in _COX_ALONE},
    ("frailty", "scan"): _IN_MEMORY,
}


def check(model: str, features: Collection[str]) -> None:
    """Raise for the first feature, or pair of features, that the model refuses."""
    for feature, refusal in MODELS[model].refuses.items():
        if feature in features:
            raise DataError(f"`{model}` does not take {FEATURES[feature]}. {refusal.reason}")
    for (one, other), refusal in CLASHES.items():
        if one in features and other in features:
            pair = f"{FEATURES[one]} with {FEATURES[other]}"
            raise DataError(f"`{model}` cannot combine {pair}. {refusal.reason}")
