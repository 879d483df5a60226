"""The Efron loss with its gradient, and the bootstrap."""

from functools import partial

import numpy as np

from benchmarks.cohorts import R_SETUP, cohort, column, formula
from benchmarks.harness import R, Workload

# Each answer is the first rows' gradient. Indexing is done once and not timed, where a peer allows.


def our_loss(d):
    import jax

    from jaxsurv import losses

    jax.config.update("jax_enable_x64", True)
    sets, score = losses.risk_sets(d.time, d.event), jax.device_put(column(d, "x0"))
    both = jax.jit(jax.value_and_grad(losses.cox))
    return lambda: np.asarray(both(score, sets)[1])[:20]


def coxdev(d):
    from coxdev import CoxDeviance

    deviance = CoxDeviance(event=column(d, "time"), status=column(d, "event"), tie_breaking="efron")
    score = column(d, "x0")

    def call():
        score[:] += 1e-3  # it caches by value; a common shift changes nothing else
        return deviance(score).gradient[:20] / 2

    return call


def torchsurv(d):
    import torch
    from torchsurv.loss.cox import neg_partial_log_likelihood

    score = torch.tensor(column(d, "x0"), requires_grad=True)
    event, time = torch.tensor(column(d, "event") == 1), torch.tensor(column(d, "time"))

    def call():
        loss = neg_partial_log_likelihood(score, event, time, ties_method="efron", reduction="sum")
        return torch.autograd.grad(loss, score)[0][:20]

    return call


def our_bootstrap(d):
    from jaxsurv import cox

    return lambda: cox(formula(d), d).bootstrap(200).se


LOSS = {"jaxsurv": our_loss, "coxdev": coxdev, "torchsurv": torchsurv}
R_LOOP = "replicate(200, coef(coxph(f, d[sample(nrow(d), replace = TRUE), ])))"
WORKLOADS = {
    f"loss-{size}": Workload(
        f"Loss and gradient: {n:,} rows, daily ties", partial(cohort, n, 2), LOSS
    )
    for size, n in (("4k", 4096), ("1m", 1_000_000))
} | {
    "bootstrap": Workload(
        "200 bootstrap fits: 20,000 × 20",
        partial(cohort, 20_000, 20),
        {
            "jaxsurv": our_bootstrap,
            "R loop over coxph": R(R_LOOP, "apply(fit, 1, sd)", "set.seed(1)" + R_SETUP),
        },
        tolerance=0.3,  # the resamples differ
    )
}
