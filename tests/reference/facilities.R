# Shared frailty, and the two-stage standardised ratio. Needs coxme too.
library(coxme)
answers <- list()
set.seed(24)
d <- cohort
shared <- rgamma(60, 2, 2)[d$family]
death <- ceiling(20 * rexp(nrow(d)) / (shared * exp(0.03 * (d$age - 60) - 0.6 * d$treated)))
d <- transform(d, time = pmin(death, time + 10), event = as.integer(death <= time + 10))
d$entry <- pmin(d$entry, d$time - 1)
write.csv(d, "families.csv", row.names = FALSE, quote = FALSE)

cases <- grid(ties = c("efron", "breslow"), rich = both)
formula_of <- function(case, term) {
  as.formula(paste(outcome(case$rich), "~ age + treated +", if (case$rich) "strata(site) + offset(shift) +", term))
}

answers$gamma <- lapply(cases, function(case) {
  at <- function(theta) {
    term <- sprintf("frailty(family, theta = %.17g, sparse = FALSE)", theta)
    coxph(formula_of(case, term), d, ties = case$ties, control = tight)
  }
  # At a fixed variance coxph leaves the marginal likelihood in its history.
  marginal <- function(theta) at(theta)$history[[1]]$c.loglik
  plain <- coxph(formula_of(case, "1"), d, ties = case$ties, control = tight)$loglik[2]
  best <- optimize(marginal, c(0.01, 3), maximum = TRUE, tol = 1e-9)
  fall <- function(theta) best$objective - marginal(theta) - qchisq(0.95, 1) / 2
  lower <- if (fall(1e-5) < 0) 0 else uniroot(fall, c(1e-5, best$maximum), tol = 1e-9)$root
  limits <- c(lower, uniroot(fall, c(best$maximum, 5), tol = 1e-9)$root)
  fit <- at(0.4)
  c(case, list(
    coef = unname(coef(fit)), se = sqrt(diag(fit$var)), loglik = marginal(0.4), plain = plain,
    variance = best$maximum, best = best$objective, limits = limits
  ))
})

answers$gaussian <- lapply(cases, function(case) {
  control <- coxme.control(eps = 1e-13, iter.max = 100, sparse = c(1000, 1e-9), optpar = list(method = "BFGS", control = list(reltol = 1e-13)))
  fixed <- coxme(formula_of(case, "(1 | family)"), d, ties = case$ties, vfixed = 0.4, control = control)
  free <- coxme(formula_of(case, "(1 | family)"), d, ties = case$ties, control = control)
  se <- sqrt(diag(as.matrix(fixed$variance)))
  c(case, list(
    coef = unname(c(fixef(fixed), ranef(fixed)$family)), se = c(tail(se, 2), head(se, -2)),
    loglik = fixed$loglik[[2]], variance = unname(VarCorr(free)$family), best = free$loglik[[2]]
  ))
})

answers$smr <- lapply(cases, function(case) {
  first <- coxph(formula_of(case, "strata(family)"), d, ties = case$ties, control = tight)
  d$score <- drop(as.matrix(d[c("age", "treated")]) %*% coef(first)) + case$rich * d$shift
  second <- paste(outcome(case$rich), "~ offset(score)", if (case$rich) "+ strata(site)")
  second <- coxph(as.formula(second), d, ties = case$ties)
  expected <- rowsum(d$event - residuals(second), d$family)[, 1]
  exact <- mapply(function(o, e) poisson.test(o, e)$conf.int, rowsum(d$event, d$family), expected)
  c(case, list(expected = unname(expected), lower = exact[1, ], upper = exact[2, ]))
})
save_answers(answers, "facilities")
