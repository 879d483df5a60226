"""Data, stored answers and brute-force oracles that several test files share."""

import io
import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from scipy.special import logsumexp

HERE = Path(__file__).parent
ROOT = HERE.parent
IN_MEMORY = ["one block", "tiny blocks", "in order of time"]  # of the `source` fixture


def tiny(**changes):
    """Eight rows with ties among events, and between events and censoring."""
    return pd.DataFrame(
        {
            "t": [2, 2, 2, 3, 5, 5, 7, 8],
            "e": [1, 1, 0, 1, 1, 1, 0, 1],
            "x": [1, 0, 1, 1, 0, 1, 0, 0],
            "w": [1, 3, 2, 1, 2, 1, 4, 1],
            "id": [1, 2, 3, 4, 1, 2, 3, 4],
            "s": [0, 0, 1, 2, 2, 0, 3, 5],
        }
    ).assign(**changes)


def ten_rows():
    """No ties. R's coefficient of `x` is -0.068601."""
    return pd.DataFrame(
        {
            "t": [2, 3, 5, 7, 8, 11, 13, 17, 19, 23],
            "e": [1, 1, 0, 1, 1, 1, 0, 1, 0, 1],
            "x": [3, 1, 4, 1, 5, 9, 2, 6, 5, 3],
        }
    )


def cohort():
    return pd.read_csv(HERE / "reference" / "cohort.csv")


def r_answers(name):
    return json.loads((HERE / "reference" / f"{name}.json").read_text())


def case_id(case):
    flags = (key if value is True else value for key, value in case.items() if key != "formula")
    return "-".join(flag for flag in flags if isinstance(flag, str))


def leaving(cases, *long):
    """Leave to `make test-long` the `long` cases, which compile for seconds to add little."""
    assert all(case in cases for case in long)
    marked = [(case, [pytest.mark.long] * (case in long)) for case in cases]
    return [pytest.param(*(c if isinstance(c, tuple) else [c]), marks=m) for c, m in marked]


def published(name):
    return pd.read_csv(HERE / "published" / f"{name}.csv")


def check_published(row, value):
    """Hold a value to an `expected_*` row: the recomputed figure and, if sound, the printed one."""
    np.testing.assert_allclose(value, row.recomputed, rtol=2e-7, atol=1e-9, err_msg=str(row))
    if row.status in ("match", "near") and not np.isnan(row.printed):
        assert abs(value - row.printed) <= row.tolerance + 1e-9, row


def close(actual, expected, rtol=1e-9, atol=1e-12):
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol, atol)


def six_places(actual, expected):
    close(actual, expected, rtol=0, atol=6e-7)


def run_python(*arguments, **options):
    result = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def split_follow_up(frame, cuts, start="s", stop="t", event="e"):
    """Cut rows at the given times; `subject` says which row each piece came from."""
    frame = frame.assign(subject=np.arange(len(frame))).astype({start: float, stop: float})
    for cut in cuts:
        across = (frame[start] < cut) & (cut < frame[stop])
        early = frame[across].assign(**{stop: float(cut), event: 0})
        frame = pd.concat([early, frame.assign(**{start: frame[start].mask(across, cut)})])
    return frame.reset_index(drop=True)


def risk_set_masks(time, event, start=None, strata=None):
    """Yield (at risk, failing) masks for every event time of every stratum."""
    time, event = np.asarray(time), np.asarray(event, bool)
    start = np.full(len(time), -np.inf) if start is None else np.asarray(start)
    strata = np.zeros(len(time)) if strata is None else np.asarray(strata)
    for stratum, t in sorted(set(zip(strata[event], time[event], strict=True))):
        at_risk = (strata == stratum) & (start < t) & (t <= time)
        yield at_risk, at_risk & event & (time == t)


def brute_loss(score, time, event, start=None, strata=None, weights=None, ties="efron"):
    """The negative log partial likelihood, one event at a time."""
    weights = np.ones(len(score)) if weights is None else np.asarray(weights, float)
    total = 0.0
    for at_risk, failing in risk_set_masks(time, np.asarray(event) * weights > 0, start, strata):
        at_risk, failing = at_risk & (weights > 0), failing & (weights > 0)
        total -= weights[failing] @ score[failing]
        for j in range(failing.sum()):
            kept = 1 - failing * (j / failing.sum() if ties == "efron" else 0)
            total += weights[failing].mean() * logsumexp(
                score[at_risk], b=(weights * kept)[at_risk]
            )
    return total


def finite_gradient(function, at, step=1e-5):
    at = np.asarray(at, float)
    moves = np.eye(len(at)) * step
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in moves])


def random_frame(seed, n=60):
    rng = np.random.default_rng(seed)
    t = rng.integers(1, 12, n)
    return pd.DataFrame(
        {
            "t": t,
            "s": np.floor(t * rng.random(n) * rng.integers(0, 2, n)),
            "e": rng.random(n) < 0.7,
            "x": rng.normal(size=n),
            "z": rng.integers(0, 2, n),
            "g": rng.integers(0, 3, n),
            "w": rng.uniform(0.5, 2, n),
            "k": rng.integers(1, 4, n),
            "id": rng.integers(0, 20, n),
        }
    ).astype({"e": int})


frames = st.integers(0, 10_000).map(random_frame)


def competing_cohort():
    """Three causes, of which the last is rare."""
    data = cohort()
    kind = 1 + (data["family"] % 3 == 0) + 2 * (data["family"] % 15 == 1)
    return data.assign(cause=data["event"] * kind)


def state_histories():
    return pd.read_csv(HERE / "reference" / "states.csv")


def with_causes(frame):
    return frame.assign(c=frame["e"] * (1 + (frame["id"] % 3 == 0)))


def jackknife(estimate, weights, units, step=1e-5):
    """The infinitesimal jackknife's errors of `estimate(weights)`, by central differences."""
    moves = (step * (np.asarray(units) == unit) for unit in np.unique(units))
    slopes = [estimate(weights * (1 + move)) - estimate(weights * (1 - move)) for move in moves]
    return np.sqrt(np.sum(np.square(slopes), axis=0)) / (2 * step)


def families():
    """The cohort, with a frailty for each family."""
    return pd.read_csv(HERE / "reference" / "families.csv")


def in_facilities(n, groups, variance, distribution="gamma", seed=0):
    """The hazard is exp(0.5 x - 0.3 z + effect) / 1000. Without `groups`, each row is one."""
    rng, size = np.random.default_rng(seed), groups or n
    effects = np.sqrt(variance) * rng.normal(size=size)
    if distribution == "gamma" and variance:
        effects = np.log(rng.gamma(1 / variance, variance, size))
    g = rng.integers(size, size=n) if groups else np.arange(n)
    x, z = rng.normal(size=n), rng.integers(2, size=n)
    death = np.ceil(rng.exponential(1000 / np.exp(0.5 * x - 0.3 * z + effects[g])))
    end = rng.integers(300, 1500, n)
    outcome = {"time": np.minimum(death, end), "event": (death <= end).astype(int)}
    return pd.DataFrame(outcome | {"x": x, "z": z, "g": g, "effect": effects[g]})


def visits():
    """The cohort, with most deaths known only between two visits, and a background `rate`."""
    return pd.read_csv(HERE / "reference" / "visits.csv").assign(decades=lambda d: d.age / 10 - 6)


def curved():
    """The cohort, with six more columns, and a hazard that bends in `age` and `u1`."""
    return pd.read_csv(HERE / "reference" / "curved.csv")


def numbers_in(path):
    """List every number in a saved file."""
    with zipfile.ZipFile(path) as file:
        found = re.findall(r"-?\d+\.\d+(?:e-?\d+)?", file.read("manifest.json").decode())
        arrays = [np.load(io.BytesIO(file.read(n))) for n in file.namelist() if n[-3:] == "npy"]
    return np.concatenate([np.array(found, float), *(array.ravel() for array in arrays)])


def networks():
    """900 patients of 40 facilities in 8 networks, with 12 surgeons, and a competing event."""
    return pd.read_csv(HERE / "reference" / "networks.csv")
