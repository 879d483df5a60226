# Ridge penalties, Firth's correction by brute force, and Uno's concordance.
ridge_cox <- coxph(Surv(time, event) ~ ridge(age, treated, shift, theta = 15, scale = FALSE), cohort, control = tight)
ridge_weibull <- survreg(Surv(time, event) ~ ridge(age, treated, shift, theta = 15, scale = FALSE), cohort,
                         control = survreg.control(rel.tolerance = 1e-13))

few <- transform(cohort[1:30, ], rare = as.numeric(event == 0 & age > 60))
firth_loglik <- function(beta) {
  fit <- suppressWarnings(coxph(Surv(time, event) ~ treated + rare, few, init = beta, iter.max = 0))
  fit$loglik[1] - log(det(fit$var)) / 2
}
climb <- function(f) optimize(f, c(-9, 3), maximum = TRUE, tol = 1e-9)
profile <- function(rare) climb(function(treated) firth_loglik(c(treated, rare)))
best <- climb(function(rare) profile(rare)$objective)
limit <- function(ends) {
  uniroot(function(rare) 2 * (best$objective - profile(rare)$objective) - qchisq(0.95, 1), ends, tol = 1e-9)$root
}
firth <- list(coef = c(profile(best$maximum)$maximum, best$maximum),
              limits = c(limit(c(-15, best$maximum)), limit(c(best$maximum, 5))))

untied <- transform(cohort, time = time + seq_len(n) / 1000)
uno <- lapply(list(tied = cohort, untied = untied), function(d) {
  fit <- concordance(Surv(time, event) ~ age, d, reverse = TRUE, timewt = "n/G2", ymax = 30)
  c(fit$concordance, sqrt(fit$var))
})
save_answers(list(
  ridge_cox = list(coef = unname(coef(ridge_cox)), cov = ridge_cox$var, loglik = ridge_cox$loglik,
                   trace = sum(diag(solve(ridge_cox$var, ridge_cox$var2)))),
  ridge_weibull = unname(coef(ridge_weibull)), firth = firth, uno = uno
), "research")
