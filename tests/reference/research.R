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
# Censoring differs between the sites, so that one curve for all would show.
uneven <- transform(cohort, event = event * (site != "east" | family %% 2 == 0))
uno_strata <- lapply(grid(weighted = both, clustered = both, tau = c(20, 100)), function(case) {
  fit <- concordancefit(with(uneven, Surv(time, event)), uneven$age, uneven$site,
                        if (case$weighted) uneven$w, ymax = case$tau, timewt = "n/G2", reverse = TRUE,
                        cluster = if (case$clustered) uneven$family)
  c(case, list(answer = unname(c(fit$concordance, sqrt(fit$var), colSums(fit$count)[1:3]))))
})
save_answers(list(
  ridge_cox = list(coef = unname(coef(ridge_cox)), cov = ridge_cox$var, loglik = ridge_cox$loglik,
                   trace = sum(diag(solve(ridge_cox$var, ridge_cox$var2)))),
  ridge_weibull = unname(coef(ridge_weibull)), firth = firth, uno = uno, uno_strata = uno_strata
), "research")
