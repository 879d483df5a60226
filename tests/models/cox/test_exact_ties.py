import itertools
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxsurv as js
from jaxsurv.losses import cox, risk_sets
from jaxsurv.losses.cox import exact_marginal
from tests.support import (
    case_id,
    close,
    cohort,
    finite_gradient,
    r_answers,
    random_frame,
    risk_set_masks,
    six_places,
    tiny,
)

pytestmark = pytest.mark.usefixtures("x64")
ANSWERS = r_answers("cox_after")
EXACT = ["exact-discrete", "exact-marginal"]
each_method = pytest.mark.parametrize("ties", EXACT)


def enumerated(ties, score, *layout):
    total = 0.0
    for at_risk, failing in risk_set_masks(*layout):
        if ties == "exact-discrete":
            terms = [
                sum(chosen) for chosen in itertools.combinations(score[at_risk], failing.sum())
            ]
            total += special.logsumexp(terms) - score[failing].sum()
            continue
        survivors = np.logaddexp.reduce(score[at_risk & ~failing])
        orders = np.array(list(itertools.permutations(score[failing])))
        left = np.logaddexp(np.logaddexp.accumulate(orders, axis=1), survivors)
        total -= special.logsumexp((orders - left).sum(axis=1))
    return total


@given(st.integers(0, 9999), st.sampled_from(EXACT), st.booleans(), st.sampled_from([1, 8, 400]))
def test_losses_equal_enumeration(seed, ties, late, spread):
    d = random_frame(seed, 24).assign(t=lambda d: d.t // 2 + 1, s=lambda d: d.s // 2)
    present, score = (d.id > 1).to_numpy(), d.x.to_numpy() * spread
    layout = [d.t.values, d.e.values, d.s.values if late else None, d.z.values]
    expected = enumerated(ties, score[present], *(a if a is None else a[present] for a in layout))
    close(traced_loss(score, present, layout, ties), expected, 1e-10, 1e-9)


@jax.jit(static_argnums=3)
def traced_loss(score, weights, layout, ties):
    return cox(score, risk_sets(*layout), weights, ties)


@each_method
@pytest.mark.long
def test_derivatives_are_right_with_extreme_scores(ties):
    d = tiny()
    score, sets = d.x.values + np.array([0, 0, -800, 0, 800, 0, 0, 0.0]), risk_sets(d.t, d.e, d.s)
    gradient = jax.jit(jax.grad(lambda s: cox(s, sets, ties=ties)))
    close(
        gradient(score),
        finite_gradient(lambda s: enumerated(ties, s, d.t, d.e, d.s), score),
        1e-6,
        1e-7,
    )
    close(jax.jit(jax.jacfwd(gradient))(score), finite_gradient(gradient, score), 1e-5, 1e-7)


@each_method
def test_a_thousand_tied_events(ties):
    sets = risk_sets(np.ones(2000), np.arange(2000) % 2)
    close(
        cox(np.zeros(2000), sets, ties=ties),
        special.gammaln(2001) - 2 * special.gammaln(1001),
        1e-11,
    )


def test_quadrature_error_against_the_closed_form_for_equal_scores():
    # With d failing rows of score a and one survivor of score 1, the likelihood is ∏ ja / (1 + ja).
    for count in (1, 2, 10, 137, 4000):
        present = np.arange(4001) <= count
        for log_share in (-40, -12, -6, -3, -1, 0, 1, 3, 6, 9, 12, 16, 40):
            score = np.r_[0.0, np.full(4000, log_share)]
            layout = [np.ones(4001), np.arange(4001) > 0]
            expected = -special.log_expit(log_share + np.log(np.arange(1, count + 1))).sum()
            close(traced_loss(score, present, layout, "exact-marginal"), expected, 1e-13, 1e-7)


@pytest.mark.parametrize("case", ANSWERS["exact"], ids=case_id)
def test_discrete_equals_r(case):
    fit = js.cox(case["formula"], cohort(), ties="exact-discrete")
    close(fit.coef, case["coef"], 1e-7)
    close(fit.cov, case["cov"], 1e-7)
    close(
        [fit.loglik_null, fit.loglik, fit.tests.statistic["score"]],
        [*case["loglik"], case["score"]],
    )
    for name, expected in case["survival"].items():
        close(
            getattr(fit.survival(pd.DataFrame(ANSWERS["patients"]), ANSWERS["times"]), name),
            expected,
            1e-7,
        )


@pytest.mark.parametrize(
    ("ties", "coef", "se", "score", "tiny_coef"),
    [
        (EXACT[0], -1.628244, 0.433131, 16.792941, 1.286370),
        (EXACT[1], -1.598191, 0.421647, 17.304475, 1.239276),
    ],
)
def test_published_figures(ties, coef, se, score, tiny_coef):
    fit = js.cox("Surv(weeks, relapse) ~ group", js.datasets.leukemia(), ties=ties)
    six_places(
        [*fit.coef, *fit.se, fit.tests.statistic["score"], fit.loglik_null],
        [coef, se, score, -82.669279],
    )
    assert f"{ties} ties" in repr(fit)
    six_places(js.cox("Surv(t, e) ~ x", tiny(), ties=ties).coef, tiny_coef)


@each_method
def test_all_methods_coincide_without_ties(ties):
    d = random_frame(0, 24).assign(t=lambda d: d.t + d.w)
    layout = [d.t.values, d.e.values, d.s.values, d.z.values]
    values = [
        traced_loss(d.x.values, np.ones(24, bool), layout, m) for m in (ties, "efron", "breslow")
    ]
    close(values, values[-1], 1e-10)
    close(*(js.cox("Surv(s, t, e) ~ x", d, ties=method).summary() for method in (ties, "efron")))


@each_method
def test_counts_sandwich_and_diagnostics(ties):
    d = tiny(k=[1, 2, 1, 1, 1, 1, 2, 1])
    fit = js.cox("Surv(t, e) ~ x", d, ties=ties, counts="k", robust=True)
    rows = d.loc[d.index.repeat(d.k)]
    x, beta = rows.x.to_numpy(float), fit.coef["x"]
    # Each time contributes (failed - expected)(x - mean) to a row's score.
    shares, by_time = [], []
    for at_risk, failing in risk_set_masks(rows.t, rows.e):

        def loss(score, at_risk=at_risk, failing=failing):
            return enumerated(ties, score[at_risk], np.ones(at_risk.sum()), failing[at_risk])

        surprise = -finite_gradient(loss, beta * x)
        shares.append(surprise * (x - (failing - surprise) @ x / failing.sum()))
        information = np.diff([loss((beta + h) * x) for h in (-1e-3, 0, 1e-3)], 2)[0] / 1e-6
        by_time.append((rows.t[failing].iloc[0], surprise @ x, information))
    residuals = np.sum(shares, axis=0)
    close(fit.residuals("score").loc[rows.index, "x"], residuals, 1e-6, 1e-8)
    time, score, information = np.transpose(by_time)
    close(fit.se, np.linalg.norm(residuals) / information.sum(), 1e-5)
    variance = time**2 @ information - (time @ information) ** 2 / information.sum()
    plain = js.cox("Surv(t, e) ~ x", d, ties=ties, counts="k")
    close(plain.test_ph("identity").statistic["x"], (time @ score) ** 2 / variance, 1e-4)
    trends = (time - time @ information / information.sum()) @ np.array(shares)
    close(fit.test_ph("identity").statistic["x"], (time @ score) ** 2 / (trends @ trends), 1e-4)


@pytest.mark.long
def test_marginal_ties_at_registry_size_are_close_to_efrons():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200_000)
    days = np.ceil(rng.exponential(200_000 / 137, len(x)) / np.exp(0.3 * x))
    outcome = js.Surv(np.minimum(days, 30), days <= 30)
    exact, efron = (js.cox(outcome, x, ties=ties) for ties in ("exact-marginal", "efron"))
    assert exact.n_events > 30 * 137
    close([exact.coef, exact.se], [efron.coef, efron.se], 1e-5)


@pytest.mark.long
def test_the_short_rule_and_its_derivatives_equal_the_long_one_where_it_is_chosen(x64):
    rng = np.random.default_rng(0)
    count = rng.choice([1, 2, 5, 40, 300], 100)
    outlasting = np.ceil(count * np.exp(rng.uniform(-2, 3, 100))).astype(int) - 1
    strata = np.r_[np.repeat(range(100), count), np.repeat(range(100), outlasting)]
    sets = risk_sets(np.ones(len(strata)), np.arange(len(strata)) < count.sum(), strata=strata)
    score, direction = rng.normal(size=(2, len(strata)))
    score *= rng.choice([0, 1, 2], 100)[strata]
    rows = (np.ones(len(strata), bool), sets, int(count.sum()))
    failing = jax.device_get(jax.jit(lambda s: exact_marginal.failures(s, *rows))(score))
    rules = exact_marginal.choose_rules(failing, len(sets.continues))
    assert 20 < np.sum(rules.rough_time < 100) < 80

    @jax.jit
    def derivatives(score, rules):
        def both(score):
            losses = partial(exact_marginal.marginal_losses, rules=rules)
            return jax.jvp(lambda score: losses(score, *rows), (score,), (direction,))

        (value, slope), (_, bend) = jax.jvp(both, (score,), (direction,))
        return value, slope, bend

    close(derivatives(score, rules), derivatives(score, None), 1e-9, 1e-9)


@pytest.mark.long
def test_matched_sets_equal_the_conditional_likelihood():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(4000, 4))
    x = np.take_along_axis(x, np.argsort(-x - rng.gumbel(size=x.shape)), 1)
    outcome = js.Surv(np.ones(x.size), np.tile([1, 1, 0, 0], len(x)))
    fit = js.cox(outcome, x.ravel(), strata=np.arange(x.size) // 4, ties="exact-discrete")
    pairs = np.stack([x[:, i] + x[:, j] for i, j in itertools.combinations(range(4), 2)], axis=1)
    chance = special.softmax(fit.coef["x0"] * pairs, axis=1)
    close(fit.loglik, np.log(chance[:, 0]).sum())
    close(pairs[:, 0].sum(), (chance * pairs).sum())


def test_excess_work_and_weights_are_refused_at_once(compiles):
    big = js.Surv(np.arange(600_000) % 3 + 1)
    for ties in EXACT:
        with pytest.raises(js.DataError, match=r"efron.*discrete_hazard"):
            js.cox(big, ties=ties)
        with pytest.raises(js.DataError, match="`counts`"):
            js.cox("Surv(t, e) ~ x", tiny(), ties=ties, weights=tiny().w / 2)
    assert compiles == []


def test_too_low_a_bound_on_traced_ties_is_never_a_wrong_number():
    d = tiny()
    loss = jax.jit(
        lambda sets, most: cox(np.zeros(8), sets, ties=EXACT[0], max_ties=most), static_argnums=1
    )
    assert np.isnan(loss(risk_sets(d.t, d.e), 1))
    close(loss(risk_sets(d.t, d.e), 2), np.log(28 * 5 * 6))
