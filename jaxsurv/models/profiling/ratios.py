"""Each facility's standardised ratio, with its tests, its flag and its shrunken form."""

import os
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxsurv.errors import DataError, require_choice, require_count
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

    @classmethod
    def _of(
        cls, counts: pd.DataFrame, rules: Rules, header: list[str], notes: list[str], fit: CoxFit
    ) -> "StandardisedRatios":
        used = counts[counts["expected"] > _NONE_EXPECTED]
        observed, expected = (used[name].to_numpy(float) for name in ("observed", "expected"))
        spread = nulls.empirical_variance(observed, expected) if rules.null == "empirical" else 0.0
        variance, tail = nulls.whole_variance(observed, expected), (1 - rules.level) / 2
        lower = special.gammaincinv(np.maximum(observed, 1), tail) * (observed > 0)
        tails = nulls.mid_tails(observed, expected, spread)
        figures = {
            "ratio": observed / expected,
            "lower": lower / expected,
            "upper": special.gammainccinv(observed + 1, tail) / expected,
            "p": nulls.mid_p(observed, expected, 0.0),
            "p_null": np.minimum(2 * np.minimum(*tails), 1),
            "flag": np.select([tails[1] < tail, tails[0] < tail], ["higher", "lower"], ""),
        }
        table = counts.join(pd.DataFrame(figures, used.index))
        table["flag"] = table["flag"].fillna("")
        table["shrunken"] = (1 + variance * table["observed"]) / (1 + variance * table["expected"])
        small = (table["expected"] < rules.min_expected) | (table.iloc[:, 0] < rules.min_patients)
        if small.any():
            table = table.mask(small).assign(flag=table["flag"].mask(small, "suppressed"))
            notes = [*notes, f"Facilities too small to show: {small.sum():,}."]
        if unseen := len(counts) - len(used):
            notes = [
                *notes,
                f"Facilities with nobody at risk at any event, so no ratio: {unseen:,}.",
            ]
        if rules.null == "empirical" and len(used) < _FEW_FACILITIES:
            notes = [
                *notes,
                'With so few facilities the empirical null is rough. See `null="poisson"`.',
            ]
        return cls(fit, spread, variance, table, rules, header, notes, fit._alerts)

    def to_frame(self) -> pd.DataFrame:
        """Give a row for each facility. A suppressed one has only its ``flag``.

        Returns:
            ``patients`` (or ``rows``), ``observed``, ``expected``, and their ``ratio`` with exact
            Poisson limits ``lower`` and ``upper``; the two-sided mid-p values ``p``, against chance
            alone, and ``p_null``, against the null; the ``flag`` that follows from that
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
        limits = {
            f"{100 * v:g}% limits": nulls.control_limits(grid, self.null_variance, v)
            for v in levels
        }
        return plot_funnel(shown, grid, limits, self._flagged().index[:names], ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a document, by a suffix that `RatioTable.save` knows, or else a file for `load`.

        Neither holds a patient's row, or a suppressed facility's figures.
        """
        if (suffix := Path(path).suffix.lower()) in (".png", ".pdf", ".svg"):
            raise DataError("`save` writes the table. For the funnel, use `plot().figure.savefig`.")
        if suffix in SUFFIXES:
            counts = dict.fromkeys(self._table.columns[:2], "Int64")
            write_sheet(self._sheet(self._table), self._table.astype(counts).reset_index(), path)
            return
        columns = {
            name: own.tolist() if name == "flag" else own.to_numpy()
            for name, own in self._table.items()
        }
        notes = [note for note in self._notes if not note.startswith("Subjects with")]
        own = [
            self.null_variance,
            self.variance,
            list(self._rules),
            self._header,
            notes,
            self._alerts,
        ]
        archive.write(
            path, {"kind": "smr", "index": self._table.index, "table": columns, "own": own}
        )

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> "StandardisedRatios":
        spread, variance, rules, *rest = saved["own"]
        table = pd.DataFrame(saved["table"], saved["index"])
        return cls(None, spread, variance, table, Rules(*rules), *rest)

    def _flagged(self) -> pd.DataFrame:
        return self._table[self._table["flag"].isin(["higher", "lower"])].sort_values(
            "p_null", kind="stable"
        )

    def _summary(self) -> list[str]:
        flags, kind = self._table["flag"], self._rules.null
        against = f"an empirical null with variance {self.null_variance:.3g}"
        return [
            f"Flagged at the {100 * self._rules.level:g}% level: {np.sum(flags == 'higher'):,} "
            f"higher and {np.sum(flags == 'lower'):,} lower, against "
            f"{against if kind == 'empirical' else 'chance alone'}.",
            "P is the mid-p of that test. The intervals allow for chance alone.",
            f"Ratios are shrunk by their variance over all facilities, {self.variance:.3g}.",
        ]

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
        notes = [*self._summary(), *(n for n in self._notes if not n.startswith("Subjects with"))]
        return Sheet("Standardised mortality ratios", header, rows, notes, self._alerts)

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
