"""The joint baselines in a saved file. Every key here is part of the file format."""

from collections.abc import Sequence
from dataclasses import replace

import scipy

from jaxsurv.errors import quietly
from jaxsurv.estimators.covariance import Unknown
from jaxsurv.fitting.saving.baselines import dump_noise, load_noise
from jaxsurv.fitting.saving.formulas import Saved
from jaxsurv.fitting.saving.older_formats import upgraded_baseline
from jaxsurv.fitting.saving.options import Saving
from jaxsurv.fitting.saving.pooled import Pooling, most_steps, pooled_noise
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.transitions.hazards import JointBaselines, stacked_strata
from jaxsurv.models.transitions.ties import is_coarse, model_based_noise

_FORMAT_2 = "A robust fit saved in format 2 lacks what they need. Refit it, and save it again."


def dump_joint(fits: Sequence[CoxFit], joint: JointBaselines, how: Saving) -> Saved:
    """A file to share uses its Cox fits' increments: others would differ by a few tied patients."""
    robust, noise, cross = fits[0].robust, joint.noise, joint.cross
    most = most_steps([part.table for part in joint.baselines], robust)
    how = how._replace(most_steps=most, finer=True, times=None if fits[0]._pooled else how.times)
    saved: dict[str, object] = {"fits": [fit._contents(how) for fit in fits], "in_turns": None}
    if how.exact and not fits[0]._pooled:
        saved["in_turns"] = [[part.increment, part.slopes] for part in joint.baselines]
    elif not fits[0]._pooled:
        with quietly():  # each fit has warned already
            poolings = [
                Pooling.of(fit._hazard(errors=False), how, fit._encoder.strata, robust)
                for fit in fits
            ]
        weights = scipy.sparse.block_diag([pooling.weights for pooling in poolings], "csr")
        noise = pooled_noise(
            noise, weights, stacked_strata([pooling.table for pooling in poolings])
        )
        cross = None if cross is None else weights @ cross
    return saved | {"noise": dump_noise(noise), "cross": cross}


def load_joint(fits: Sequence[CoxFit], saved: Saved, risk_sets: Sequence[int]) -> JointBaselines:
    baselines = [fit._hazard().baseline for fit in fits]
    if "noise" in saved:
        for at, (increment, slopes) in enumerate(saved["in_turns"] or []):
            baselines[at] = replace(baselines[at], increment=increment, slopes=slopes)
        return JointBaselines(baselines, load_noise(saved["noise"]), saved["cross"])
    for at, increments in enumerate(saved.get("increments", [])):
        baselines[at] = upgraded_baseline(baselines[at].table, increments)
    stratum = stacked_strata([baseline.table for baseline in baselines])
    if saved["robust"]:
        return JointBaselines(baselines, Unknown(stratum, _FORMAT_2), None)
    tied = takes_turns(fits, saved)
    return JointBaselines(
        baselines, model_based_noise(baselines, stratum, risk_sets if tied else None), None
    )


def takes_turns(fits: Sequence[CoxFit], saved: Saved) -> bool:
    """An early file keeps the figures that it gave, unless its ties bias those."""
    if "turns" in saved:
        return saved["turns"]
    tables = [fit._stored.table for fit in fits]
    coarse = any(is_coarse(table.events, table.at_risk) for table in tables)
    return fits[0].ties == "efron" and (bool(saved.get("increments")) or coarse)
