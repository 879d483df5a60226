"""Likelihood-ratio tests between nested fits."""

import pandas as pd

from jaxsurv.errors import ConvergenceError, DataError, warn
from jaxsurv.fitting.fit import Fit
from jaxsurv.fitting.nesting import NOT_NESTED, different_rows
from jaxsurv.results.testing import Test


def compare(reduced: Fit, full: Fit) -> Test:
    """Test a model against a larger one that contains it.

    Both must be fitted to the same rows, in the same order.

    Returns:
        The likelihood-ratio `Test`. Its `table` gives each model's ``loglik``, ``df``, ``aic``,
        ``bic`` (n is the number of events) and ``bic_observations``.

    Example:
        >>> test = js.compare(js.cox("Surv(days, died) ~ age", cohort), fit)

    Reference:
        Wilks (1938), Annals of Mathematical Statistics 9, 60-62.
    """
    fits = {"reduced": reduced, "full": full}
    if not isinstance(full, Fit) or type(reduced) is not type(full):
        raise DataError(
            "`compare` needs two fits of the same kind of model. To test a frailty, use the fit's "
            "`frailty.test`."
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
    notes: tuple[str, ...] = ()
    if full.loglik < reduced.loglik - 1e-8 * abs(reduced.loglik):
        raise DataError(
            "The larger model fits worse, so it does not contain the smaller one, or it stopped at "
            f"a local maximum. {NOT_NESTED}"
        )
    if reduced.robust or full.robust:
        if full._weighted:
            raise DataError(
                "A likelihood-ratio test is not valid with sampling weights. "
                "Use `full.wald(terms)`."
            )
        notes = ("This test ignores the robust variance; `full.wald(terms)` uses it.",)
        warn(notes[0])
    columns = ["loglik", "df", "aic", "bic", "bic_observations"]
    table = pd.DataFrame(
        {c: [getattr(fit, c) for fit in fits.values()] for c in columns}, list(fits)
    )
    statistic = max(2 * (full.loglik - reduced.loglik), 0.0)
    return Test(
        statistic, full.df - reduced.df, "Likelihood-ratio test", _table=table, _notes=notes
    )
