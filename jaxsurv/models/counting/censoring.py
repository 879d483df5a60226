"""The chance of escaping censoring, whose inverse weights a metric."""

import numpy as np
import pandas as pd

from jaxsurv.binning import Bins, bin_rows
from jaxsurv.data.sample import Sample


def uncensored_through(sample: Sample) -> tuple[Bins, pd.Series]:
    """Estimate it within each stratum of right-censored rows, at every time that a row ends."""
    bins = bin_rows(sample.stop, np.ones(len(sample.stop), bool), None, sample.strata_codes)
    leaving = pd.Series(np.bincount(bins.last, sample.mass))
    censored = np.bincount(bins.last, sample.mass * ~sample.event)
    later = leaving[::-1].groupby(bins.stratum[::-1]).cumsum()[::-1]
    later = later.groupby(bins.stratum).shift(-1, fill_value=0.0)
    # At a tied time the events come first, so they are not at risk of being censored.
    escaping = (later / (later + censored)).fillna(1.0)
    return bins, escaping.groupby(bins.stratum).cumprod()


def uncensored_before_exit(sample: Sample) -> np.ndarray:
    """Give each row its stratum's chance, just before the row ends."""
    bins, chance = uncensored_through(sample)
    return chance.groupby(bins.stratum).shift(fill_value=1.0).to_numpy()[bins.last]
