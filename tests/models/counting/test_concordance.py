import jax.numpy as jnp
import numpy as np
import pytest

import jaxsurv as js
from tests.support import close, cohort, r_answers, split_follow_up

D = cohort().assign(event=lambda d: d.event * ((d.site != "east") | (d.family % 2 == 0)))
OUTCOME = js.Surv(D.time, D.event)


@pytest.mark.parametrize("case", r_answers("research")["uno_strata"])
def test_each_stratum_has_its_own_censoring_curve_as_in_r(case):
    found = js.metrics.concordance(
        OUTCOME,
        D.age,
        method="uno",
        strata=D.site,
        tau=case["tau"],
        weights=D.w if case["weighted"] else None,
        cluster=D.family if case["clustered"] else None,
    )
    close(found, case["answer"])


@pytest.mark.parametrize("training", [None, OUTCOME])
def test_pairs_add_up_over_strata(training):
    def pairs(d, **options):
        outcome = js.Surv(d.time, d.event)
        return js.metrics.concordance(outcome, d.age, method="uno", training=training, **options)[
            2:
        ]

    expected = sum(pairs(part) for _, part in D.groupby("site"))
    if training is None:
        close(pairs(D, strata=D.site), expected)
    else:
        with pytest.warns(UserWarning, match="one censoring curve serves them all"):
            close(pairs(D, strata=D.site), expected)


def test_scores_may_be_one_column():
    score = D.age.round()
    column = score.to_numpy()[:, None]
    for given in (column, column.tolist(), jnp.asarray(column), score.to_frame()):
        close(js.metrics.concordance(OUTCOME, given), js.metrics.concordance(OUTCOME, score))
    with pytest.raises(js.DataError, match="different indexes"):
        js.metrics.concordance(OUTCOME, score[::-1].to_frame())
    with pytest.raises(js.DataError, match="one value for each row"):
        js.metrics.concordance(OUTCOME, np.c_[score, score])


def test_infinite_scores_rank_at_the_ends_and_tie():
    def with_ends(end):
        return D.age.mask(D.age > 70, end).mask(D.age < 50, -end)

    close(*(js.metrics.concordance(OUTCOME, with_ends(end)) for end in (np.inf, 1000)))
    with pytest.raises(js.DataError, match="missing outcome, risk"):
        js.metrics.concordance(OUTCOME, with_ends(np.inf).mask(D.index == 0))


def test_the_error_of_split_rows_needs_their_subjects():
    d = split_follow_up(D.assign(entry=0), [4.5, 12], "entry", "time", "event")
    outcome, whole = js.Surv(d.entry, d.time, d.event), js.metrics.concordance(OUTCOME, D.age)
    close(js.metrics.concordance(outcome, d.age, cluster=d.subject), whole)
    with pytest.warns(UserWarning, match="the error is NaN"):
        close(js.metrics.concordance(outcome, d.age)[:2], [whole.estimate, np.nan])
