"""The estimates without covariates, on one set of rows whose clusters span the groups."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxsurv as js

MOVES = "Surv(start, stop, to, censored='none') ~ arm"


def patients(n, seed=0, late=False):
    """Give the rows of an illness-death process. Some start ill."""
    rng = np.random.default_rng(seed)
    first = pd.DataFrame({"id": [f"MRN{at}" for at in range(n)], "arm": np.arange(n) % 2})
    first["site"], first["w"] = rng.integers(12, size=n), rng.uniform(0.5, 2, n)
    first["start"] = rng.uniform(-2, 2, n).clip(0) if late else 0.0
    first["stop"] = first["start"] + rng.exponential(5, n)
    first["now"] = np.where(np.arange(n) % 5 == 0, "ill", "well")
    first["to"] = rng.choice(["none", "ill", "dead"], n, p=[0.2, 0.5, 0.3])
    first.loc[first["now"] == first["to"], "to"] = "dead"
    ill = first[first["to"] == "ill"]
    later = ill.assign(
        start=ill["stop"], stop=ill["stop"] + rng.exponential(4, len(ill)), now="ill"
    )
    later["to"] = rng.choice(["none", "dead"], len(ill), p=[0.3, 0.7])
    return pd.concat([first, later], ignore_index=True)


def first_rows(rows):
    return rows.drop_duplicates("id")


class Estimate(NamedTuple):
    fit: Any
    curve: str
    which: dict
    area: str | None = None
    compared: str | None = None

    def curves(self, fit, times=None, **options):
        return getattr(fit, self.curve)(times=times, **self.which, **options)

    def areas(self, fit, tau=None, **options):
        return getattr(fit, self.area)(tau=tau, **self.which, **options)

    def comparison(self, fit, tau=None, **options):
        return getattr(fit, self.compared)(*self.which.values(), tau, **options)


def _kaplan_meier(rows, **options):
    return js.kaplan_meier("Surv(start, stop, to != 'none') ~ arm", first_rows(rows), **options)


ESTIMATES = {
    "survival": Estimate(
        _kaplan_meier, "survival", {}, "restricted_mean", "compare_restricted_means"
    ),
    "incidence": Estimate(
        lambda rows, **options: js.cumulative_incidence(MOVES, first_rows(rows), **options),
        "incidence",
        {"cause": "ill"},
        "time_lost",
        "compare_time_lost",
    ),
    "states": Estimate(
        lambda rows, **options: js.state_occupation(
            MOVES, rows, subject="id", state="now", **options
        ),
        "probability",
        {"state": "ill"},
        "time_in_state",
        "compare_time_in_state",
    ),
    "count": Estimate(
        lambda rows, **options: js.mean_count(
            MOVES, rows, subject="id", terminal="dead", **options
        ),
        "count",
        {},
        compared="compare",
    ),
}
