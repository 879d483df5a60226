"""The shared estimators, against brute force and against autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurv.estimators import covariance, round_times
from jaxsurv.estimators.product_integral import accumulate, advance, lengths_between
from jaxsurv.estimators.readout import Totals
from jaxsurv.estimators.running_variance import Spells
from jaxsurv.estimators.totals import RiskSets
from tests.support import close

STRATUM = np.repeat([0, 2, 3], [9, 1, 14])
SAME = STRATUM[:, None] == STRATUM
SO_FAR = SAME & np.tri(len(STRATUM), dtype=bool)


def random_rows(seed, n=60, nodes=2):
    """Give rows, some of which enter late, their drift, and each unit's whole influence."""
    rng = np.random.default_rng(seed)
    last = np.sort(rng.integers(len(STRATUM), size=n))
    opening = np.searchsorted(STRATUM, STRATUM[last])
    first = np.where(rng.random(n) < 0.5, opening, rng.integers(opening, last + 1))
    unit = rng.integers(7, size=n) if seed % 2 else np.arange(n)
    rows = covariance.RowInfluence(unit, first, last, rng.normal(size=n), rng.random((n, nodes)))
    drift, cell = rng.random((len(STRATUM), nodes)), np.arange(len(STRATUM))
    at_risk = (first[:, None] <= cell) & (cell <= last[:, None])
    by_row = rows.jump[:, None] * (last[:, None] == cell) - at_risk * (rows.risk @ drift.T)
    return rows, drift, (np.unique(unit)[:, None] == unit) @ by_row


def test_a_huge_value_does_not_spoil_the_risk_sets_that_it_is_not_in():
    (_, first, last, _, risk), _, _ = random_rows(0)
    values, cell = np.where(first > 12, 1e30, risk[:, 0]), np.arange(len(STRATUM))[:, None]
    close(RiskSets(first, last, STRATUM).total(values), ((first <= cell) & (cell <= last)) @ values)


@pytest.mark.parametrize("seed", range(4))
def test_running_covariances_are_those_of_the_units_influence(seed):
    rows, drift, influence = random_rows(seed)
    weights = np.random.default_rng(seed).normal(size=(len(STRATUM), 2))
    totals = np.einsum("tk,uk,kr->utr", SO_FAR, influence, weights)
    spells = Spells(rows.unit if seed % 2 else None, rows.first, rows.last, rows.risk, STRATUM)
    jumps, drifts = rows.jump[:, None] * weights[rows.last], drift[..., None] * weights[:, None]
    close(spells.running_covariance(jumps, drifts), np.einsum("utr,uts->trs", totals, totals))


def forms():
    rows, drift, influence = random_rows(1)
    matrix, shared, occasion = influence.T @ influence, drift[:, 1], np.arange(24) % 14
    ties = np.diag(drift[:, 0]) - np.outer(shared, shared) * (occasion[:, None] == occasion)
    root = covariance.square_root(matrix)
    return [
        (covariance.Jackknife(STRATUM, rows, drift), matrix),
        (covariance.Factored(STRATUM, root), matrix),
        (covariance.Factored(STRATUM, root, by_stratum=True), matrix * SAME),
        (covariance.ModelBased(STRATUM, drift[:, 0]), np.diag(drift[:, 0])),
        (covariance.ModelBased(STRATUM, drift[:, 0], shared, occasion), ties),
    ]


@pytest.mark.parametrize(("form", "matrix"), forms())
def test_each_form_of_covariance_acts_as_its_matrix(form, matrix):
    weights = np.random.default_rng(0).normal(size=(len(STRATUM), 3))
    close(form.apply(weights), matrix @ weights)
    close(form.variance_of(weights), np.diag(weights.T @ matrix @ weights))
    so_far = SO_FAR * weights[:, 0]
    close(form.running(weights[:, 0]), np.diag(so_far @ matrix @ so_far.T))
    path = np.r_[12:15, 3:7, 20:23]
    along, own = form.among(path), weights[path]
    for times in (np.array([0, 2.5, 10]), np.arange(20) // 4):
        readout = Totals.at(times, np.arange(1, 11.0), np.arange(10.0))
        columns = readout.weights()[..., None] * own[:, None]
        expected = np.einsum("ktc,kl,ltc->tc", columns, matrix[np.ix_(path, path)], columns)
        close(along.of_totals(own, readout), expected)


def test_an_incidence_and_its_area_have_the_slopes_that_autodiff_gives(x64):
    chances = np.random.default_rng(0).uniform(0, 0.3, (2, 6, 1))
    time, times, edges = np.arange(1.0, 7), np.array([0.5, 3, 9]), np.array([[0, 1], [0, 2]])

    def product_integral(chances):
        states = [jnp.array([1.0, 0, 0])]
        for step in range(len(time)):
            states.append(advance(states[-1], chances[:, step, 0], edges))
        return jnp.stack(states)[:, 1]

    lengths = lengths_between(time, np.array([1.5]), 4.5)
    whole = accumulate(chances[0], chances.sum(axis=0), Totals.at(np.r_[0, time], time))
    for course, expected in [
        (
            accumulate(chances[0], chances.sum(axis=0), Totals.at(times, time)),
            lambda chances: product_integral(chances)[np.array([0, 3, 6])],
        ),
        (whole.area(lengths), lambda chances: product_integral(chances) @ lengths),
    ]:
        counted, leaving = (course.slopes(kind, np.ones((6, 1))) for kind in (0, 1))
        close(course.value[:, 0], expected(chances))
        close([counted + leaving, leaving], np.moveaxis(jax.jacrev(expected)(chances), 0, 2))
        close(course.over_steps(1, np.ones((6, 1))), leaving.sum(axis=0))
        close(course.over_patients(1, np.ones((6, 1))), leaving.sum(axis=2))


@pytest.mark.parametrize("unit", [1e-4, 1, 365.25, 1e7])
def test_round_cuts_keep_eleven_events_in_each_step_and_are_nobodys_time(unit):
    time = np.sort(np.random.default_rng(0).exponential(unit, 2000))
    events, span = round_times.Events(time, np.ones(2000)), round_times.round_span(0, time[-1], 1)
    cuts = np.array(round_times.round_cuts(events, *span))
    counts = np.diff(events.through(cuts), prepend=0)
    assert counts.min() >= 11 and counts.mean() < 22 and not np.isin(cuts, time).any()
    assert all(float(f"{cut:.5g}") == cut for cut in cuts)


def test_times_that_many_share_are_kept_and_too_few_events_give_no_cuts():
    months = round_times.Events(np.arange(1, 25) / 12, np.full(24, 40))
    close(round_times.round_cuts(months, 0, 2), months.time)
    assert round_times.round_cuts(round_times.Events(np.arange(1.0, 11), np.ones(10)), 0, 20) == []
