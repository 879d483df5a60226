# Kaplan-Meier, Nelson-Aalen, quantiles, restricted means and log-rank tests.
km <- lapply(grid(entry = both, variance = c("plain", "counts", "weights", "cluster")), function(case) {
  arguments <- list(as.formula(paste(outcome(case$entry), "~ treated")), cohort,
                    robust = case$variance %in% c("weights", "cluster"))
  if (case$variance == "counts") arguments$weights <- cohort$copies
  if (arguments$robust) {
    arguments$weights <- cohort$w
    arguments$cluster <- if (case$variance == "cluster") cohort$family else seq_len(n)
  }
  fit <- do.call(survfit, c(arguments, conf.type = "log-log"))
  late <- summary(do.call(survfit, c(arguments, start.time = 6.5)), times = c(10, 25))
  limits <- lapply(list(log = "log", plain = "plain", logit = "logit", arcsine = "arcsin"), function(type) {
    s <- summary(do.call(survfit, c(arguments, conf.type = type)), times = c(2, 10, 40))
    cbind(s$lower, s$upper)
  })
  table <- summary(fit, censored = TRUE)
  c(case, list(
    table = list(time = fit$time, at_risk = fit$n.risk, events = fit$n.event, censored = fit$n.censor,
                 survival = fit$surv, se = table$std.err, lower = fit$lower, upper = fit$upper,
                 cumulative_hazard = fit$cumhaz, cumulative_hazard_se = fit$std.chaz),
    limits = limits, given = cbind(late$surv, late$std.err),
    quantiles = sapply(quantile(fit, c(0.25, 0.5, 0.95)), function(m) as.vector(t(m))),
    mean = unname(summary(fit, rmean = 30.5)$table[, c("rmean", "se(rmean)")])
  ))
})
logrank <- lapply(grid(terms = c("treated", "stage", "stage + strata(site)", "stage + treated"),
                       rho = c(0, 1, 0.5)), function(case) {
  test <- survdiff(as.formula(paste("Surv(time, event) ~", case$terms)), cohort, rho = case$rho)
  c(case, list(statistic = test$chisq, observed = rowSums(as.matrix(test$obs)),
               expected = rowSums(as.matrix(test$exp))))
})
follow_up <- quantile(survfit(Surv(time, 1 - event) ~ treated, cohort, conf.type = "log-log"), 0.5)
save_answers(list(km = km, logrank = logrank, follow_up = sapply(follow_up, as.vector)), "counting")
