"""Find the smooths of a file from before format 4, which gives only their columns' names."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from jaxsurv.data.formula.smooths import BEND, LINE, Smooth

_MARK = re.compile(rf"\)\[({LINE}|{BEND}\d+)\]")


def smooths_by_name(names: Sequence[str], labels: Collection[str]) -> dict[str, Smooth]:
    owners = np.array([_MARK.sub(")", name) for name in names if labels])
    bent = np.array([f")[{BEND}" in name for name in names if labels])
    return {
        label: Smooth(np.flatnonzero(owners == label), np.flatnonzero((owners == label) & bent))
        for label in labels
    }
