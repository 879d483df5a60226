"""Place and count each distinct outcome once. Millions of person-months have a few hundred."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsurv.binning import aligned, slices, whole
from jaxsurv.data.sample import Sample
from jaxsurv.models.discrete.cells import Spans

_FEWEST_ROWS = 10_000


class Alike(NamedTuple):
    outcomes: Sample  # a row for each distinct one, with the count and mean weight of its rows
    code: np.ndarray | None = None  # each row's among them; None if they are just the rows

    @classmethod
    def of(cls, sample: Sample) -> "Alike":
        """Rows are alike if they have the same stratum, start, stop and event."""
        if len(sample.stop) < _FEWEST_ROWS or sample.scanned or sample.grouped is not None:
            return cls(sample)
        columns = [
            own for own in (sample.strata_codes, sample.start, sample.stop) if own is not None
        ]
        ranges = [(own.min(), own.max() - own.min() + 1) for own in columns]
        possible = 2 * np.prod([float(length) for _, length in ranges])
        if possible > len(sample.stop) * 8 or not all(map(whole, columns)):
            return cls(sample)
        code, example = np.empty(len(sample.stop), np.intp), np.full(int(possible), -1)
        for run in slices(len(code), 8):
            key = 1.0 * sample.event[run]
            for column, (low, length) in zip(columns, ranges, strict=True):
                key = key * length + (column[run] - low)
            code[run] = key
            example[code[run]] = np.arange(run.start, run.start + len(key))
        position = np.cumsum(example >= 0) - 1
        for run in slices(len(code), 8):
            code[run] = position.take(code[run])
        counts, weights = np.bincount(code, sample.counts).astype(float), None
        if sample.weights is not None:
            weights = np.bincount(code, sample.mass) / counts
        examples = sample.repeated(example[example >= 0])
        return cls(replace(examples, counts=counts, weights=weights, subject=None), code)

    def by_row(self, spans: Spans) -> Spans:
        if (code := self.code) is None:
            return spans
        return Spans(
            *(own.take(code, out=aligned(code.shape, own.dtype), mode="clip") for own in spans)
        )
