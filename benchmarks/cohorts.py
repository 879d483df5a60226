"""Seeded data for the benchmarks."""

import numpy as np
import pandas as pd


def cohort(
    n: int,
    p: int,
    *,
    daily: bool = True,
    strata: int = 0,
    clusters: int = 0,
    pieces: int = 1,
    part: int = 0,
) -> pd.DataFrame:
    """Five years of staggered follow-up at 25% annual mortality; half the covariates are binary."""
    rng = np.random.default_rng(0)
    subjects = n // pieces
    effects = rng.normal(size=p) * 0.8 / np.sqrt(p)
    rng = np.random.default_rng([1, part])
    x = rng.normal(size=(subjects, p))
    x[:, 1::2] = x[:, 1::2] > 0.5
    score = x @ effects
    death = rng.exponential(365.25 / -np.log(0.75) / np.exp(score - score.mean()))
    censoring = np.minimum(rng.uniform(0, 2 * 1825, subjects), 1825)
    time = np.minimum(death, censoring)
    frame = pd.DataFrame(x, columns=[f"x{column}" for column in range(p)])
    frame["time"] = np.ceil(time) if daily else time.argsort().argsort() + rng.random(subjects) / 2
    frame["event"] = (death <= censoring).astype(int)
    if strata:
        frame["stratum"] = rng.integers(strata, size=subjects)
    if clusters:
        frame["cluster"] = rng.integers(clusters, size=subjects)
    return frame if pieces == 1 else _in_pieces(frame, pieces, rng)


def _in_pieces(frame: pd.DataFrame, pieces: int, rng: np.random.Generator) -> pd.DataFrame:
    """Cut follow-up into (start, stop] rows of whole days, over which `x0` drifts."""
    piece = np.tile(np.arange(pieces), len(frame))
    rows = frame.loc[frame.index.repeat(pieces)].reset_index(drop=True)
    length = np.maximum(rows["time"], pieces)
    rows["start"] = np.floor(length * piece / pieces)
    rows["time"] = np.floor(length * (piece + 1) / pieces)
    rows["event"] *= piece == pieces - 1
    rows["x0"] += rng.normal(0, 0.3, len(rows))
    return rows


def covariates(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame if name.startswith("x")]


def design(frame: pd.DataFrame) -> np.ndarray:
    return np.ascontiguousarray(frame[covariates(frame)])


def column(frame: pd.DataFrame, name: str) -> np.ndarray | None:
    return frame[name].to_numpy(copy=True) if name in frame else None


def formula(frame: pd.DataFrame) -> str:
    outcome = "Surv(start, time, event)" if "start" in frame else "Surv(time, event)"
    terms = covariates(frame) + ["strata(stratum)"] * ("stratum" in frame)
    return f"{outcome} ~ {' + '.join(terms)}"


R_SETUP = """
    x <- as.matrix(d[startsWith(names(d), "x")])
    y <- if (is.null(d$start)) Surv(d$time, d$event) else Surv(d$start, d$time, d$event)
    f <- reformulate(c(colnames(x), if (!is.null(d$stratum)) "strata(stratum)"),
                     if (is.null(d$start)) "Surv(time, event)" else "Surv(start, time, event)")
"""
