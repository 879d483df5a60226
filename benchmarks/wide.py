"""Wide and sparse designs: lasso paths, penalised splines and screening."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from benchmarks.cohorts import cohort, covariates, design
from benchmarks.harness import R, Workload, needs

CODES, PER_ROW, LAMBDAS, LAST = 5_000, 50, 50, 0.01


def claims():
    """Each patient has 50 of 5,000 codes, of which 100 have an effect."""
    rng, n = np.random.default_rng(0), 100_000
    codes = np.sort(rng.integers(CODES - PER_ROW + 1, size=(n, PER_ROW))) + np.arange(PER_ROW)
    effects = rng.permutation(np.r_[0.4 * rng.normal(size=100), np.zeros(CODES - 100)])
    death = rng.exponential(1270 / np.exp(effects[codes].sum(axis=1)))
    end = np.minimum(rng.uniform(0, 2 * 1825, n), 1825)
    frame = pd.DataFrame(codes, columns=[f"code{at}" for at in range(PER_ROW)])
    return frame.assign(time=np.ceil(np.minimum(death, end)), event=(death <= end).astype(int))


def matrix(d):
    if "code0" not in d:
        return design(d)
    codes = d.filter(like="code").to_numpy(np.int32).ravel()
    parts = (np.ones(len(codes)), codes, np.arange(0, len(codes) + 1, PER_ROW, np.int32))
    return sparse.csr_array(parts, (len(d), CODES)).tocsc()


def spread(x):
    return np.sqrt((x**2).mean(axis=0) - x.mean(axis=0) ** 2)


def slope(d, x, beta):
    """Differentiate Breslow's -loglik / n in NumPy, for whole-numbered times."""
    day, risk = d.time.to_numpy(int), np.exp(x @ beta)
    at_risk = np.cumsum(np.bincount(day, risk)[::-1])[::-1]
    return (
        (risk * np.cumsum(np.bincount(day, d.event) / at_risk)[day] - d.event.to_numpy())
        @ x
        / len(d)
    )


def lambdas(d):
    x = matrix(d)
    return abs(slope(d, x, np.zeros(x.shape[1])) / spread(x)).max() * np.geomspace(1, LAST, LAMBDAS)


def with_lambdas(make):
    """The first rows of this column carry the penalties to every contender."""
    d = make()
    return d.assign(lam=np.resize(lambdas(d), len(d)))


def worst_violation(d, answer):
    x, worst = matrix(d), 0.0
    scale = spread(x)
    for lam, beta in zip(d.lam[:LAMBDAS], answer.reshape(LAMBDAS, -1), strict=True):
        pull = slope(d, x, beta) / scale + lam * np.sign(beta)
        worst = max(worst, (abs(pull) - lam * (beta == 0)).max())
    return worst


def our_path(tolerance, d):
    from jaxsurv import Surv, cox_path

    x, options = matrix(d), {"lambdas": d.lam[:LAMBDAS], "tolerance": tolerance}
    return lambda: cox_path(Surv(d.time, d.event), x, ties="breslow", **options).coef


def coxnet(tolerance, d):
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    x, y = matrix(d), Surv.from_arrays(d.event, d.time)
    model = CoxnetSurvivalAnalysis(alphas=d.lam[:LAMBDAS].to_numpy(), l1_ratio=1.0, tol=tolerance)

    def call():
        scale = x.std(axis=0)  # its own `normalize` uses another scale
        return model.fit(x / scale, y).coef_.T / scale

    return call


def glmnet(threshold, x):
    options = f"control = list(thresh = {threshold}, fdev = 0, devmax = 1)"
    run = f"glmnet(x, y, 'cox', lambda = d$lam[1:{LAMBDAS}], cox.ties = 'breslow', {options})"
    return R(run, "as.matrix(fit$beta)", f"{needs('glmnet')}; x <- {x}; y <- Surv(d$time, d$event)")


def curved():
    d, rng = cohort(200_000, 20), np.random.default_rng(2)
    score = np.sin(1.5 * d.x0) / 2 + d.x2**2 / 6 + np.tanh(2 * d.x4) / 3 + 0.2 * d.x1
    death, end = (
        rng.exponential(1270 / np.exp(score)),
        rng.uniform(0, 2 * 1825, len(d)).clip(0, 1825),
    )
    return d.assign(time=np.ceil(np.minimum(death, end)), event=(death <= end).astype(int))


SMOOTH = ("x0", "x2", "x4")
LINEAR = " + ".join(f"x{at}" for at in range(20) if f"x{at}" not in SMOOTH)


def our_smooths(d):
    from jaxsurv import cox

    formula = f"Surv(time, event) ~ {' + '.join(f's({name})' for name in SMOOTH)} + {LINEAR}"
    return lambda: cox(formula, d, ties="breslow").smooths["edf"]


def our_screen(d):
    from jaxsurv import Surv, cox

    x = design(d)
    return lambda: cox(Surv(d.time, d.event), x[:, :5]).score_test(x[:, 5:])["statistic"]


def our_levels(d):
    from jaxsurv import cox

    return lambda: cox(f"Surv(time, event) ~ {' + '.join(covariates(d))} + C(cluster)", d).se


def our_ridge(d):
    from jaxsurv import Surv, cox

    x = design(d)
    return lambda: cox(Surv(d.time, d.event), x, penalty=100.0).se


DENSE = "as.matrix(d[startsWith(names(d), 'x')])"
SPARSE = (
    f"Matrix::sparseMatrix(rep(seq_len(nrow(d)), {PER_ROW}), unlist(d[1:{PER_ROW}]) + 1, x = 1)"
)
GAM = f"time ~ {' + '.join(f's({name}, bs = P)' for name in SMOOTH)} + {LINEAR}"
ONE_MORE = (
    "function(v, init) coxph.fit(cbind(x[, 1:5], v), y, NULL, NULL, init, "
    "coxph.control(iter.max = 0), NULL, 'efron', NULL, resid = FALSE)$score"
)
path = partial(Workload, judge=worst_violation)
WORKLOADS = {
    "lasso-dense": path(
        "Lasso, 50 penalties: 100,000 × 200",
        partial(with_lambdas, partial(cohort, 100_000, 200)),
        {
            "jaxsurv": partial(our_path, 1e-7),
            "jaxsurv, tolerance 1e-5": partial(our_path, 1e-5),
            "scikit-survival": partial(coxnet, 1e-7),
            "scikit-survival, tightened": partial(coxnet, 1e-10),
            "R glmnet": glmnet(1e-7, DENSE),
            "R glmnet, tightened": glmnet(1e-10, DENSE),
        },
    ),
    "lasso-sparse": path(
        "Lasso, 50 penalties: 100,000 × 5,000, of which 1% are not zero",
        partial(with_lambdas, claims),
        {
            "jaxsurv": partial(our_path, 1e-7),
            "jaxsurv, tolerance 1e-5": partial(our_path, 1e-5),
            "R glmnet": glmnet(1e-7, SPARSE),
            "R glmnet, tightened": glmnet(1e-13, SPARSE),
        },
    ),
    "smooths": Workload(
        "Three smooths by REML: 200,000 × 20",
        curved,
        {
            "jaxsurv": our_smooths,
            "R mgcv": R(
                f"gam({GAM}, cox.ph(), d, weights = event)",
                "summary(fit)$edf",
                f"{needs('mgcv')}; P <- 'ps'",
            ),
        },
        1e-2,  # mgcv ends its search sooner
    ),
    "screening": Workload(
        "Score tests of 10,000 columns, beside 5 covariates: 5,000 rows",
        partial(cohort, 5_000, 10_005),
        {
            "jaxsurv": our_screen,
            "R coxph.fit, in a loop": R(
                "{b <- c(coef(coxph(y ~ x[, 1:5])), 0); apply(x[, -(1:5)], 2, one, b)}",
                "fit",
                f"x <- {DENSE}; y <- Surv(d$time, d$event); one <- {ONE_MORE}",
            ),
        },
    ),
    "many-levels": Workload(
        "A factor of 5,000 levels, with errors: 200,000 × 20",
        partial(cohort, 200_000, 20, clusters=5_000),
        {"jaxsurv": our_levels},
    ),
    "wide-ridge": Workload(
        "Ridge, with errors: 300 × 20,000", partial(cohort, 300, 20_000), {"jaxsurv": our_ridge}
    ),
}
