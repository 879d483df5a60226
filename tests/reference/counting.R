# Kaplan-Meier, Nelson-Aalen, quantiles, restricted means, log-rank tests and smoothed life tables.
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

# Follow-up from entry; and (start, stop] rows of subjects, some of whom change group at time 12.
from_entry <- quantile(survfit(Surv(time - entry, 1 - event) ~ treated, cohort, conf.type = "log-log"), 0.5)
pieces <- survSplit(Surv(entry, time, event) ~ ., cbind(cohort, subject = seq_len(n)), cut = c(4.5, 12, 20))
pieces$group <- with(pieces, as.numeric(treated == 1 & entry >= 12))
# One group at a time: with several, 3.5-3 marks the wrong rows as their subjects' last.
split_table <- do.call(rbind, lapply(split(pieces, pieces$group), function(d) {
  fit <- survfit(Surv(entry, time, event) ~ 1, d, id = subject)
  with(fit, cbind(time, n.risk, n.event, n.censor, surv)[n.event + n.censor > 0, ])
}))

# The super smoother: of life tables, and of scatter plots of many sizes.
widths <- list(equal = seq(0, 60, 2), unequal = c(0:10, seq(12, 30, 3), 40, 50), few = c(0, 10, 20, 30))
smoothed <- lapply(grid(breaks = names(widths), withdrawals = c("half", "full", "none")), function(case) {
  edges <- widths[[case$breaks]]
  start <- head(edges, -1)
  count <- function(d) as.vector(table(cut(d$time, edges, right = FALSE)))
  q <- lapply(split(cohort, cohort$treated), function(d) {
    lost <- c(half = 0.5, full = 0, none = 1)[[case$withdrawals]] * count(d[d$event == 0, ])
    rate <- count(d[d$event == 1, ]) / (sapply(start, function(a) sum(d$time >= a)) - lost) / diff(edges)
    used <- is.finite(rate)
    replace(rate, used, supsmu((start + diff(edges) / 2)[used], rate[used])$y) * diff(edges)
  })
  c(case, list(edges = edges, q = unname(unlist(q))))
})
scatter <- lapply(c(1:7, 24, 25, 50, 90, 110, 240), function(size) {
  x <- cumsum(cohort$w[1:size])
  I(supsmu(x, sin(x^2 / 2000) + cohort$shift[1:size])$y)
})
save_answers(list(km = km, logrank = logrank, follow_up = sapply(follow_up, as.vector),
                  from_entry = sapply(from_entry, as.vector), split = unname(split_table),
                  smoothed = smoothed, scatter = scatter), "counting")
