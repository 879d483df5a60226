"""Each facility's standardised ratio, with its tests, its flag and its shrunken form."""

import os
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, require_choice, require_count, without_ids
from jaxsurv.models.cox.fit import CoxFit
from jaxsurv.models.profiling import nulls
from jaxsurv.results import archive
from jaxsurv.results.documents.sheet import Row, Sheet
from jaxsurv.results.documents.writers import SUFFIXES, write_sheet
from jaxsurv.results.ratio_table import p_text
from jaxsurv.results.report import Report, Reported
from jaxsurv.results.testing import critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PRINTED, _FEW_FACILITIES, _OUTER_LEVEL = 20, 20, 0.998
_NONE_EXPECTED = 1e-12
# The variances are equations in the suppressed figures, which could be solved for fewer than these.
_ENOUGH_HIDDEN = 5


class Rules(NamedTuple):
    """The fields' order is part of the file format."""

    null: str
    level: float
    min_expected: float
    min_patients: int

    def checked(self) -> "Rules":
        require_choice("null", self.null, ("empirical", "poisson"))
        critical_value(self.level)
        require_count("min_patients", self.min_patients)
        if not (isinstance(self.min_expected, Real) and 0 <= self.min_expected < np.inf):
            raise DataError(f"`min_expected` must be zero or more; got {self.min_expected!r}.")
        return self


def suppressed(counts: pd.DataFrame, rules: Rules) -> pd.Series:
    """Mark the small facilities, and as many others as it takes to hide their figures.

    Observed and expected events have the same total, so the facilities shown give away the sum of
    O - E over the rest. That must be shared by two or more, and they must have some event.
    """
    hidden = (counts["expected"] < rules.min_expected) | (counts.iloc[:, 0] < rules.min_patients)
    at_risk = counts["expected"] > _NONE_EXPECTED
    for _ in range(2):
        covered = (hidden & at_risk).sum() >= 2 and counts["observed"][hidden].any()
        if covered or not hidden.any() or not (others := at_risk & ~hidden).any():
            break
        with_events = others & (counts["observed"] > 0)
        hidden[counts["expected"][with_events if with_events.any() else others].idxmin()] = True
    return hidden


def _variances(used: pd.DataFrame, null: str) -> tuple[float, float]:
    """Give the variance of the true ratios under the null, and over all these facilities."""
    if used.empty:
        return np.nan, np.nan
    counts = [used[name].to_numpy(float) for name in ("observed", "expected", "from_patients")]
    under_null = nulls.empirical_variance(*counts) if null == "empirical" else 0.0
    return under_null, nulls.whole_variance(*counts)


def _figures(shown: pd.DataFrame, null_variance: float, level: float) -> pd.DataFrame:
    observed, expected, from_patients = (
        shown[name].to_numpy(float) for name in ("observed", "expected", "from_patients")
    )
    tail = (1 - level) / 2
    lower, upper = nulls.exact_limits(observed, from_patients, tail)
    below, above = nulls.mid_tails(observed, expected, nulls.combined(null_variance, from_patients))
    figures = {
        "ratio": observed / expected,
        "lower": lower / expected,
        "upper": upper / expected,
        "p": nulls.mid_p(observed, expected, from_patients),
        "p_null": np.minimum(2 * np.minimum(below, above), 1),
        "flag": np.select([above < tail, below < tail], ["higher", "lower"], ""),
    }
    return pd.DataFrame(figures, shown.index)


@dataclass(frozen=True, repr=False, eq=False)
class StandardisedRatios(Reported):
    """What `smr` returns.

    Attributes:
        fit: the first stage, a Cox fit stratified by facility; None once saved and loaded.
        null_variance: that of the true ratios under the null that flags are judged against.
        variance: that of the true ratios over all facilities, by which they are shrunk.
    """

    fit: CoxFit | None
    null_variance: float
    variance: float
    _table: pd.DataFrame
    _rules: Rules
    _header: list[str]
    _notes: list[str]
    _alerts: tuple[str, ...]
    # If events recur, how many times Poisson's variance a facility's count has by chance alone.
    _dispersion: float | None = None

    @classmethod
    def _of(
        cls, counts: pd.DataFrame, rules: Rules, header: list[str], notes: list[str], fit: CoxFit
    ) -> "StandardisedRatios":
        """`counts` has the column `from_patients` if events recur."""
        dispersion = None
        if "from_patients" in counts:
            extra = counts["from_patients"] @ counts["expected"] ** 2
            dispersion = float(1 + extra / counts["expected"].sum())
        else:
            counts = counts.assign(from_patients=0.0)
        hidden, at_risk = suppressed(counts, rules), counts["expected"] > _NONE_EXPECTED
        shown = counts[at_risk & ~hidden]
        used = counts[at_risk] if (hidden & at_risk).sum() >= _ENOUGH_HIDDEN else shown
        null_variance, variance = _variances(used, rules.null)

        table = counts.join(_figures(shown, null_variance, rules.level))
        inflation = 1 + (1 + variance) * table.pop("from_patients") * table["expected"]
        table["shrunken"] = (inflation + variance * table["observed"]) / (
            inflation + variance * table["expected"]
        )
        table["flag"] = table["flag"].fillna("")
        notes = list(notes)
        if hidden.any():
            table = table.mask(hidden).assign(flag=table["flag"].mask(hidden, "suppressed"))
            notes.append(
                f"Facilities too small to show, or suppressed to hide those: {hidden.sum():,}."
            )
        if unseen := (~at_risk & ~hidden).sum():
            notes.append(f"Facilities with nobody at risk at any event, so no ratio: {unseen:,}.")
        if rules.null == "empirical" and len(used) < _FEW_FACILITIES:
            notes.append(
                'With so few facilities the empirical null is rough. See `null="poisson"`.'
            )
        return cls(
            fit, null_variance, variance, table, rules, header, notes, fit._alerts, dispersion
        )

    def to_frame(self) -> pd.DataFrame:
        """Give a row for each facility. A suppressed one has only its ``flag``.

        Returns:
            ``patients`` (or ``rows``), ``observed``, ``expected``, and their ``ratio`` with exact
            limits ``lower`` and ``upper`` (Poisson or, if events recur, negative binomial); the
            two-sided mid-p values ``p``, against chance alone, and
            ``p_null``, against the null; the ``flag`` that follows from that
            (``"higher"``, ``"lower"`` or empty); and the ``shrunken`` ratio.
        """
        return self._table.copy()

    def plot(self, ax: "Axes | None" = None, *, names: int = 12) -> "Axes":
        """Draw the funnel plot with the null's limits, and return the axes.

        Up to `names` of the flagged facilities are named, the most extreme first.
        """
        from jaxsurv.results.facility_plots import plot_funnel

        require_count("names", names)
        if not len(shown := self._table.dropna(subset="ratio")):
            raise DataError("Every facility is suppressed. Lower `min_expected` or `min_patients`.")
        most = 1.05 * shown["expected"].max()
        grid = np.geomspace(
            np.clip(0.9 * shown["expected"].min(), most / 1e3, most / 50), most, 300
        )
        levels = dict.fromkeys([self._rules.level, max(self._rules.level, _OUTER_LEVEL)])
        from_patients = 0.0 if self._dispersion is None else (self._dispersion - 1) / grid
        variance = nulls.combined(self.null_variance, from_patients)
        limits = {f"{100 * v:g}% limits": nulls.control_limits(grid, variance, v) for v in levels}
        return plot_funnel(shown, grid, limits, self._flagged().index[:names], ax)

    def save(self, path: str | os.PathLike[str], *, exact: bool = False) -> None:
        """Write a document, by a suffix that `RatioTable.save` knows, or else a file for `load`.

        Neither holds a patient's row, or a suppressed facility's figures. The file is the whole
        table, so `exact` only keeps others from reading it.
        """
        if (suffix := Path(path).suffix.lower()) in (".png", ".pdf", ".svg"):
            raise DataError("`save` writes the table. For the funnel, use `plot().figure.savefig`.")
        require_choice("exact", exact, (False,) if suffix in SUFFIXES else (True, False))
        if suffix in SUFFIXES:
            counts = dict.fromkeys(self._table.columns[:2], "Int64")
            write_sheet(self._sheet(self._table), self._table.astype(counts).reset_index(), path)
            return
        columns = {
            name: own.tolist() if name == "flag" else own.to_numpy()
            for name, own in self._table.items()
        }
        own = [
            self.null_variance,
            self.variance,
            list(self._rules),
            self._header,
            [without_ids(note) for note in self._notes],
            self._alerts,
        ]
        saved = {"kind": "smr", "index": self._table.index, "table": columns, "own": own}
        if self._dispersion is not None:
            saved["dispersion"] = self._dispersion
        archive.write(path, saved, private=exact)

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> "StandardisedRatios":
        spread, variance, rules, header, notes, alerts = saved["own"]
        table = pd.DataFrame(saved["table"], saved["index"])
        dispersion = saved.get("dispersion")
        return cls(None, spread, variance, table, Rules(*rules), header, notes, alerts, dispersion)

    def _flagged(self) -> pd.DataFrame:
        return self._table[self._table["flag"].isin(["higher", "lower"])].sort_values(
            "p_null", kind="stable"
        )

    def _summary(self) -> list[str]:
        flags, kind = self._table["flag"], self._rules.null
        against = f"an empirical null with variance {self.null_variance:.3g}"
        summary = [
            f"Flagged at the {100 * self._rules.level:g}% level: {np.sum(flags == 'higher'):,} "
            f"higher and {np.sum(flags == 'lower'):,} lower, against "
            f"{against if kind == 'empirical' else 'chance alone'}.",
            "P is the mid-p of that test. The intervals allow for chance alone.",
            f"Ratios are shrunk by their variance over all facilities, {self.variance:.3g}.",
        ]
        if self._dispersion is not None:
            summary.append(
                "Events recur, so chance includes the differences between patients: counts have "
                f"{self._dispersion:.2f} times the Poisson variance."
            )
        return summary

    def _sheet(self, table: pd.DataFrame) -> Sheet:
        def cells(own: Any) -> list[str]:
            if np.isnan(own["expected"]):
                return [""] * 6
            ratio = "{ratio:.2f} ({lower:.2f} to {upper:.2f})".format(**own)
            counts = [
                f"{own[table.columns[0]]:,.0f}",
                f"{own['observed']:,.0f}",
                f"{own['expected']:,.2f}",
            ]
            return [
                *counts,
                ratio * (own["ratio"] >= 0),
                f"{own['shrunken']:.2f}",
                p_text(own["p_null"]),
            ]

        pairs = zip(table.index, table.to_dict("records"), strict=True)
        rows = [Row([str(name), *cells(own), own["flag"]]) for name, own in pairs]
        ratio = f"Ratio ({100 * self._rules.level:g}% CI)"
        header = [
            str(table.index.name),
            table.columns[0].capitalize(),
            "Observed",
            "Expected",
            ratio,
            "Shrunken",
            "P",
            "Flag",
        ]
        notes = [*self._summary(), *map(without_ids, self._notes)]
        title = f"Standardised {'mortality' if self._dispersion is None else 'event'} ratios"
        return Sheet(title, header, rows, notes, self._alerts)

    def _report(self) -> Report:
        whole = len(self._table) <= _MOST_PRINTED
        table = self._table if whole else self._flagged().head(_MOST_PRINTED)
        more = [
            f"Shown are up to {_MOST_PRINTED} flagged facilities. `to_frame()` has them all."
        ] * (not whole)
        report = self._sheet(table).report()
        return report._replace(
            header=self._header, footer=more, notes=self._summary() + self._notes
        )
