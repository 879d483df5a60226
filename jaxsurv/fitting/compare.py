"""Likelihood-ratio tests between nested fits."""

import pandas as pd

from jaxsurv.errors import ConvergenceError, DataError, require_choice
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.nesting import NOT_NESTED, different_rows
from jaxsurv.results.testing import BoundaryTest, Test


def compare(reduced: Fit, full: Fit, *, nested: bool = False) -> Test:
    """Test a model against a larger one that contains it.

    Both must be fitted to the same rows, in the same order, without a robust variance. Built-in
    models are checked to be nested. No cure is a boundary of ``cure="1"``, and the p allows for it.

    Args:
        nested: where either model is a function of your own, your word that `full` becomes
            `reduced` at some values of its parameters, inside their bounds.

    Returns:
        The likelihood-ratio `Test`. Its `table` gives each model's ``loglik``, ``df``, ``aic``,
        ``bic`` (n is the number of events) and ``bic_observations``.

    Example:
        >>> test = js.compare(js.cox("Surv(days, died) ~ age", cohort), fit)

    Reference:
        Wilks (1938), Annals of Mathematical Statistics 9, 60-62.
    """
    require_choice("nested", nested, (True, False))
    fits = {"reduced": reduced, "full": full}
    if (
        not isinstance(full, Fit)
        or type(reduced) is not type(full)
        or len(reduced.frailties) != len(full.frailties)
    ):
        raise DataError(
            "`compare` needs two fits of the same kind of model. To test a frailty, use the fit's "
            "`frailty.test`, or that of one of its `frailties`."
        )
    if reduced._penalised or full._penalised:
        raise DataError(
            "Penalised fits have no likelihood-ratio test. Compare their `aic`, or use "
            "`full.wald(terms)`."
        )
    if reduced.n != full.n:
        raise DataError(different_rows(f"{reduced.n:,} and {full.n:,}"))
    if reduced.df >= full.df:
        raise DataError(
            f"The first fit has {reduced.df} parameters and the second {full.df}. Pass the smaller "
            f"one first. If neither contains the other: {NOT_NESTED.lower()}"
        )
    full._check_nests(reduced)
    for name, fit in fits.items():
        if not (fit.converged or fit.infinite):
            raise ConvergenceError(
                f"The {name} fit did not converge, so it cannot be compared. Its warning was: "
                f"{fit._alerts[0]}"
            )
        fit._warn_if_unconverged()
    if reduced._weighted or full._weighted:
        raise DataError(
            "A likelihood-ratio test is not valid with sampling weights. Use `full.wald(terms)`."
        )
    if reduced.robust or full.robust:
        raise DataError(
            "A likelihood-ratio test ignores clusters and a robust variance. Use "
            "`full.wald(terms)`, or refit both without them if the rows are independent."
        )
    if (reduced._layout or full._layout) and not nested:
        raise DataError(
            "This test holds only if the second model contains the first, which cannot be checked "
            "for a function of your own. If it does, pass `nested=True`. If not: "
            f"{NOT_NESTED.lower()}"
        )
    if full.loglik < reduced.loglik - 1e-8 * abs(reduced.loglik):
        raise DataError(
            "The larger model fits worse, so it does not contain the smaller one, or it stopped at "
            f"a local maximum. {NOT_NESTED}"
        )
    columns = ["loglik", "df", "aic", "bic", "bic_observations"]
    table = pd.DataFrame(
        {c: [getattr(fit, c) for fit in fits.values()] for c in columns}, list(fits)
    )
    statistic = max(2 * (full.loglik - reduced.loglik), 0.0)
    df, name = full.df - reduced.df, "Likelihood-ratio test"
    if _has_cure(full) and not _has_cure(reduced):
        note = f"The p is that of an equal mixture of chi-squared on {df - 1:g} and {df:g} df."
        return BoundaryTest(statistic, df, name, _table=table, _notes=(note,))
    return Test(statistic, df, name, _table=table)


def _has_cure(fit: Fit) -> bool:
    return "cure:Intercept" in fit._estimates.names
