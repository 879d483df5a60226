import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import jaxsurv as js
from tests.support import (
    IN_MEMORY,
    close,
    competing_cohort,
    finite_gradient,
    frames,
    r_answers,
    random_frame,
    with_causes,
)

R = r_answers("competing")
TIMES, FORMULA = [3, 10, 25], "Surv(time, cause, censored=0) ~ age + treated + stage"


@pytest.mark.parametrize("source", IN_MEMORY, indirect=True)
@pytest.mark.parametrize("case", R["crr"], ids=lambda case: f"{case['cause']}-{case['groups']}")
def test_it_is_crr(case, source):
    data = competing_cohort()
    fit = js.fine_gray(
        FORMULA, data, cause=case["cause"], censoring="site" if case["groups"] else None
    )
    close(fit.coef, case["coef"], 1e-7)
    # crr's influence through G is right only to first order in the rates of censoring.
    close(fit.se, np.sqrt(np.diag(case["var"])), 0.004 if case["groups"] else 4e-4)
    close([fit.loglik, fit.loglik_null], [case["loglik"], case["loglik_null"]])
    close(fit.incidence(data[:2], TIMES).estimate.T, case["incidence"], 1e-7)


class Expanded:
    """The model with a weight for every row and event time, and G from the same weights."""

    def __init__(self, data, strata, groups):
        self.t, self.c, self.w = (data[name].to_numpy() for name in "tcw")
        self.x = data[["x", "z"]].to_numpy(float)
        pairs = sorted(set(zip(strata[self.c == 1], self.t[self.c == 1], strict=True)))
        self.stratum, self.time = np.transpose(pairs)
        self.inside, self.u = strata[:, None] == self.stratum, np.unique(self.t)
        self.same = groups[:, None] == groups

    def censoring(self, w):
        at_risk = (self.same * w) @ (self.t[:, None] >= self.u)
        lost = (self.same * w * (self.c == 0)) @ (self.t[:, None] == self.u)
        return np.where(at_risk > 0, lost / np.where(at_risk > 0, at_risk, 1), 1)

    def weights(self, w):
        def uncensored(times):
            return np.prod(1 - rates[:, None] * (self.u < times[..., None]), axis=2)

        rates = self.censoring(w)
        later = uncensored(self.time[None]) / uncensored(self.t[:, None])
        later *= self.time <= (self.same * self.t).max(axis=1, keepdims=True)
        present = np.where(self.t[:, None] >= self.time, 1, later * (self.c[:, None] == 2))
        return w[:, None] * self.inside * present

    def parts(self, beta, w):
        risk = self.weights(w) * np.exp(self.x @ beta)[:, None]
        events = w[:, None] * self.inside * (self.t[:, None] == self.time) * (self.c[:, None] == 1)
        means = risk.T @ self.x / risk.sum(axis=0)[:, None]
        return events.T @ self.x - events.sum(axis=0)[:, None] * means, events.sum(
            axis=0
        ) / risk.sum(axis=0)

    def score(self, beta, w):
        return self.parts(beta, w)[0].sum(axis=0)

    def influence(self, function, beta, units):
        """Of `function(beta, w)`, directly and through the coefficients."""
        bread = -np.linalg.inv(finite_gradient(lambda b: self.score(b, self.w), beta))
        slopes = finite_gradient(lambda b: function(b, self.w), beta)

        def total(scale):
            w = self.w * scale[units]
            return function(beta, w) + self.score(beta, w) @ bread @ slopes

        return finite_gradient(total, np.ones(units.max() + 1))


@pytest.mark.parametrize(
    ("strata", "censoring", "cluster"),
    [
        (None, None, None),
        ("g", None, "id"),
        (None, "g", "id"),
        ("z2", ["z2", "g"], None),
        ("g", False, "id"),
    ],
)
def test_strata_weights_and_clusters_against_the_expanded_rows(strata, censoring, cluster):
    data = with_causes(random_frame(5, 90)).assign(z2=lambda d: d["id"] % 2, all=0)
    fit = js.fine_gray(
        "Surv(t, c, censored=0) ~ x + z",
        data,
        cause=1,
        strata=strata,
        censoring=censoring,
        weights="w",
        cluster=cluster,
    )
    groups = data.groupby(censoring or (strata if censoring is None else None) or "all").ngroup()
    slow, beta = (
        Expanded(data, data[strata or "all"].to_numpy(), groups.to_numpy()),
        fit.coef.to_numpy(),
    )
    units = np.arange(90) if cluster is None else pd.factorize(data[cluster])[0]
    close(slow.score(beta, slow.w), [0, 0], atol=1e-8)
    moved = slow.influence(lambda b, w: b, beta, units)
    close(fit.cov, moved.T @ moved, 1e-6)

    def incidence(b, w):
        steps = slow.parts(b, w)[1] * (slow.stratum == 0)
        return -np.expm1(-np.exp(b @ [0.5, 1]) * (steps @ (slow.time[:, None] <= [4, 8.5])))

    found = fit.incidence({"x": [0.5], "z": [1], "g": [0], "z2": [0]}, [4, 8.5])
    close(found.estimate[0], incidence(beta, slow.w))
    # One G for several strata is taken as known in their baselines.
    errors = np.linalg.norm(slow.influence(incidence, beta, units), axis=0)
    close(found.se[0], errors, 0.02 if censoring is False else 1e-6)

    def trend(b, w):
        return slow.time @ slow.parts(b, w)[0]

    moved, score = slow.influence(trend, beta, units), trend(beta, slow.w)
    expected = [
        *score**2 / np.sum(moved**2, axis=0),
        score @ np.linalg.solve(moved.T @ moved, score),
    ]
    close(fit.test_ph("identity")["statistic"], expected, 1e-5)


def test_with_one_cause_it_is_coxs_robust_fit():
    data, formula = competing_cohort(), "Surv(time, event) ~ age + treated + strata(site)"
    fit, cox = js.fine_gray(formula, data), js.cox(formula, data, ties="breslow", robust=True)
    close(fit.summary(), cox.summary(), 1e-7)
    found, expected = fit.incidence(data[:3], TIMES), cox.survival(data[:3], TIMES)
    close([1 - found.estimate, found.se], [expected.estimate, expected.se], 1e-7)
    risks = [own.standardise(data, {"treated": [0, 1]}).ratio(TIMES).upper for own in (fit, cox)]
    close(*risks, 1e-7)


@given(frames)
@pytest.mark.long
def test_order_counts_shifts_and_huge_offsets_change_nothing(frame):
    frame, formula = with_causes(frame), "Surv(t, c, censored=0) ~ x + strata(z)"

    def figures(data, **options):
        fit = js.fine_gray(formula, data, cause=1, **options)
        return [*fit.coef, *fit.se]

    close(figures(frame[::-1].assign(x=frame["x"] + 1e4)), figures(frame), 1e-6)
    close(figures(frame, offset=600.0 * frame["z"]), figures(frame), 1e-6)
    close(figures(frame, counts="k"), figures(frame.loc[frame.index.repeat(frame["k"])]), 1e-6)


def test_the_loss_works_under_jit_and_grad():
    data = competing_cohort()
    fit = js.fine_gray(FORMULA, data, cause=2, weights="w", strata="site")
    x, flags = fit.design_matrix().to_numpy(), (data["cause"] == 2, data["cause"] % 2 == 1)
    options = {"strata": data["site"], "weights": data["w"]}
    loss = jax.jit(jax.value_and_grad(lambda beta, sets: js.losses.fine_gray(x @ beta + 900, sets)))
    with jax.enable_x64(True):
        sets = js.losses.subdistribution_sets(data["time"], *flags, **options)
        value, slope = loss(jnp.asarray(fit.coef.to_numpy()), sets)
    close([value, *slope], [-fit.loglik, 0, 0, 0, 0], atol=1e-6)
    sets = js.losses.subdistribution_sets(data["time"], *flags, **options)
    single = js.losses.fine_gray(jnp.zeros(240), sets)
    assert single.dtype == jnp.float32
    close(single, -fit.loglik_null, 1e-5)
    with pytest.raises(js.DataError, match="both true"):
        js.losses.subdistribution_sets(data["time"], flags[0], data["event"])


def test_it_names_its_ratios_saves_pickles_and_resamples(tmp_path):
    data = competing_cohort()
    fit = js.fine_gray(FORMULA, data, cause=2)
    assert "subdistribution hazard ratio" in repr(fit) and "Adjusted SHR" in repr(
        fit.report(crude=True)
    )
    alone = js.fine_gray("Surv(time, cause, censored=0) ~ age", data, cause=2).hazard_ratio("age")
    close(fit.report(crude=True).to_frame()["crude_upper"][0], alone.to_frame()["upper"], 1e-7)
    fit.save(tmp_path / "fit.jsurv", exact=True)
    for other in (js.load(tmp_path / "fit.jsurv"), pickle.loads(pickle.dumps(fit))):
        close(other.incidence(data[:2]).upper, fit.incidence(data[:2]).upper, 1e-8)
        assert repr(other) == repr(fit) and other.cause == 2
    drawn = np.bincount(np.random.default_rng(0).integers(240, size=240), minlength=240)
    resample = js.fine_gray(FORMULA, data, cause=2, counts=drawn)
    close(fit.bootstrap(2).replicates.iloc[0], resample.coef, 1e-7)
    adjusted = fit.standardise(data).incidence(TIMES)
    close(adjusted.estimate[0], fit.incidence(data, TIMES).estimate.mean(axis=0))


def test_it_refuses_what_it_cannot_do():
    data = competing_cohort()
    for call, message in (
        (lambda: js.fine_gray(FORMULA, data), "Say which `cause`"),
        (lambda: js.fine_gray(FORMULA, data, cause=7), "must be one of 1, 2, 3"),
        (lambda: js.fine_gray(f"{FORMULA} + frailty(family)", data, cause=1), "no integral"),
        (
            lambda: js.compare(
                *(js.fine_gray(FORMULA + more, data, cause=1) for more in ("", " + w"))
            ),
            "`full.wald",
        ),
    ):
        with pytest.raises(js.DataError, match=message):
            call()


def test_too_many_censoring_groups_are_refused_before_any_work(monkeypatch):
    rng, n = np.random.default_rng(0), 20_000
    data = {"t": rng.random(n), "c": rng.integers(3, size=n), "x": rng.normal(size=n)}
    monkeypatch.setattr("jaxsurv.memory.available", lambda: 6e8)
    with pytest.raises(js.DataError, match=r"400 censoring groups.*round the times"):
        js.fine_gray("Surv(t, c, censored=0) ~ x", data, cause=1, censoring=np.arange(n) % 400)


@pytest.mark.simulation
def test_intervals_cover_and_the_test_of_proportionality_keeps_its_size():
    """Fine and Gray's own design, in which the model holds for the first cause."""
    runs, covered, rejected = 500, np.zeros(2), 0
    truth = np.array([0.5, 1 - (1 - 0.4 * (1 - np.exp(-1))) ** np.exp(0.5)])
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        x, u = rng.normal(size=400), rng.random(400)
        share = (1 - (1 - u) ** np.exp(-0.5 * x)) / 0.4
        time = np.where(
            share < 1, -np.log1p(-np.minimum(share, 1 - 1e-12)), rng.exponential(size=400)
        )
        end = rng.uniform(0, 3, 400)
        data = {"t": np.minimum(time, end), "c": (time < end) * (2 - (share < 1)), "x": x}
        fit = js.fine_gray("Surv(t, c, censored=0) ~ x", data, cause=1)
        curve, row = fit.incidence({"x": [1]}, [1]), fit.summary().iloc[0]
        covered += ([row["lower"], curve.lower.item()] < truth) & (
            truth < [row["upper"], curve.upper.item()]
        )
        rejected += fit.test_ph()["p"]["x"] < 0.05
    assert np.all(np.abs(np.r_[covered, runs - rejected] / runs - 0.95) < 0.03), (covered, rejected)
