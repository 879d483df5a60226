# Crossed and nested frailties, and frailties beside other terms. Makes networks.csv. Needs coxme.
library(coxme)
answers <- list()
set.seed(36)
n <- 900
d <- data.frame(facility = sample(40, n, TRUE), surgeon = sample(12, n, TRUE))
d <- transform(d,
  network = (facility - 1) %/% 5 + 1, unit = (facility - 1) %% 5 + 1, site = sample(2, n, TRUE),
  x = round(rnorm(n), 2), z = rbinom(n, 1, 0.5), u = round(runif(n, -2, 2), 2),
  w = round(runif(n, 0.5, 3), 2), shift = round(rnorm(n, 0, 0.2), 2)
)
effects <- with(d, rnorm(40, 0, 0.5)[facility] + rnorm(12, 0, 0.4)[surgeon] + rnorm(8, 0, 0.5)[network])
death <- with(d, 30 * (rexp(n) / exp(0.4 * x - 0.5 * z + sin(1.5 * u) * (1 + z) / 2 + effects))^0.8)
rival <- rexp(n, exp(0.3 * d$z) / 90)
end <- runif(n, 15, 80)
d$time <- ceiling(pmin(death, rival, end))
d$exact <- round(pmin(death, rival, end), 4) + seq_len(n) * 1e-7
d$cause <- ifelse(pmin(death, rival) > end, 0, ifelse(death < rival, 1, 2))
d$event <- as.integer(d$cause == 1)
d$entry <- floor(pmin(d$exact, 30) * runif(n) * rbinom(n, 1, 0.5))
write.csv(d, "networks.csv", row.names = FALSE, quote = FALSE)

search <- list(method = "BFGS", control = list(reltol = 1e-13))
control <- coxme.control(eps = 1e-13, iter.max = 100, sparse = c(1000, 1e-9), optpar = search)
figures <- function(fit) {
  se <- sqrt(diag(as.matrix(fit$variance)))
  p <- length(fixef(fit))
  list(
    coef = unname(fixef(fit)), se = tail(se, p), loglik = fit$loglik[[2]],
    variances = unname(unlist(VarCorr(fit))), effects = unname(unlist(ranef(fit))), effects_se = head(se, -p)
  )
}
both_ways <- function(formula, variances, data = d, ...) {
  list(
    fixed = figures(coxme(formula, data, vfixed = variances, control = control, ...)),
    free = figures(coxme(formula, data, control = control, ...))[c("coef", "se", "loglik", "variances")]
  )
}
answers$crossed <- both_ways(Surv(time, event) ~ x + z + (1 | facility) + (1 | surgeon), list(0.3, 0.2))
answers$rich <- both_ways(
  Surv(entry, time, event) ~ x + z + strata(site) + offset(shift) + (1 | facility) + (1 | surgeon),
  list(0.3, 0.2), ties = "breslow"
)
answers$nested <- both_ways(Surv(time, event) ~ x + z + (1 | network / unit), c(0.3, 0.2))

long <- survSplit(Surv(time, event) ~ ., d, cut = 20)
answers$varying <- both_ways(
  Surv(tstart, time, event) ~ x + z + I(z * (tstart >= 20)) + (1 | facility), 0.3, long
)
# The weights are scaled to add up to the effective number of events.
d$scaled <- with(d, w * sum(w * event) / sum(w^2 * event))
weighted <- coxme(Surv(exact, event) ~ x + z + (1 | facility), d, weights = scaled, control = control)
answers$weights <- figures(weighted)[c("coef", "variances")]
shrunk <- coxme(Surv(time, event) ~ (x + z | 1) + (1 | facility), d, vfixed = list(1 / 30, 0.3), control = control)
answers$ridge <- unname(unlist(ranef(shrunk)))
save_answers(answers, "crossed")
