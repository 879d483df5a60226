"""A Wald test for each term, and for what is not linear in each spline."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsurv.data.formula.expressions import Expression
from jaxsurv.data.formula.smooths import Smooth
from jaxsurv.data.formula.variables import Variable, Variables, spline_argument
from jaxsurv.results.estimates import Estimates
from jaxsurv.results.evidence import Evidence
from jaxsurv.results.testing import test_table


def _bends(variables: Variables, factor: Expression, free: np.ndarray) -> np.ndarray | None:
    """Give contrasts of a spline's coefficients that vanish if it is a straight line."""
    argument, call = spline_argument(factor), factor.call()
    if argument is None or call is None or free.sum() < 2:
        return None
    if call[0] == "poly":
        return np.diag(free)[1:] * 1.0
    knots = np.unique(variables.design.context.state.get(factor.text, {}).get("knots", []))
    if call[0] == "cc" or len(knots) < 2:  # a cycle holds no line
        return None
    grid = np.interp(np.linspace(0, len(knots) - 1, 8 * len(knots)), range(len(knots)), knots)
    variable = Variable(argument, argument.label, (factor,), None)
    basis = np.column_stack(list(variables.evaluate(factor, {variable: grid.tolist()}).values()))
    line = np.c_[np.ones(len(grid)), (grid - grid.mean()) / grid.std()]
    return (basis - line @ np.linalg.lstsq(line, basis, rcond=None)[0]) * free


def anova(evidence: Evidence, variables: Variables | None) -> pd.DataFrame:
    terms = evidence.first.terms
    alone = {} if variables is None else {t[0].label: t[0] for t in variables.terms if len(t) == 1}
    tests = {}
    for term, positions in terms.items():
        chosen = evidence.first.picking(positions)
        tests[term] = evidence.test(chosen)
        if variables is not None and term in alone:
            bends = _bends(variables, alone[term], ~evidence.aliased[list(positions)])
            if bends is not None:
                tests[f"{term}: non-linear"] = evidence.test(bends @ chosen)
    return test_table(tests)


def with_smooths(
    table: pd.DataFrame, estimates: Estimates, smooths: pd.DataFrame, found: Mapping[str, Smooth]
) -> pd.DataFrame:
    """Put each smooth's own test in its term's place: Wald's would count every column as free."""
    if not len(smooths):
        return table
    parts = []
    for term in table.index:
        positions = estimates.terms[term if term in estimates.terms else term.rpartition(": ")[0]]
        own = [label for label, smooth in found.items() if smooth.columns[0] in positions]
        if not own or term in estimates.terms:
            parts.append(smooths.loc[own, table.columns] if own else table.loc[[term]])
    return pd.concat(parts)
