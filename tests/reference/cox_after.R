# Exact ties, curves, residuals and diagnostics.
patients <- data.frame(age = c(50, 72, 61), treated = c(1, 0, 1), stage = c("I", "III", "II"),
                       site = c("west", "east", "north"), shift = c(0.2, -0.1, 0))
times <- c(0.5, 3, 10, 17.5, 30)
path <- cbind(patients, entry = c(2, 9, 20), time = c(9, 20, 40), event = 0)
rows <- seq(1, n, by = 8)
event_rows <- which(cohort$event == 1)

curves <- function(fit, newdata, ...) {
  each <- lapply(seq_len(nrow(newdata)), function(i) {
    s <- summary(survfit(fit, newdata[i, ], ...), times = times, extend = TRUE)
    cbind(s$surv, s$std.err, s$lower, s$upper)
  })
  lapply(setNames(1:4, c("estimate", "se", "lower", "upper")), function(j) t(sapply(each, `[`, , j)))
}

cases <- c(
  grid(ties = c("efron", "breslow"), strata = both, weights = FALSE, entry = both, variance = "model"),
  grid(ties = c("efron", "breslow"), strata = TRUE, weights = TRUE, entry = both, variance = "cluster")
)
after <- lapply(cases, function(case) {
  made <- fit_case(case)
  fit <- made$fit
  # R lists Schoenfeld residuals by stratum and time, and misweights them on unsorted rows.
  sorting <- order(if (case$strata) cohort$site else rep(1, n), cohort$time, -cohort$event)
  sorted_fit <- local({
    cohort <- cohort[sorting, ]
    environment(fit_case) <- environment()
    fit_case(case)$fit
  })
  in_input_order <- function(type) {
    unname(resid(sorted_fit, type)[order(sorting[cohort$event[sorting] == 1]), ][1:20, ])
  }
  base <- basehaz(fit, centered = FALSE)
  base <- base[base$time == 10, ]
  agreement <- concordance(fit)
  # Only the estimate is kept: R's error on a path applies the current covariates to all past time.
  along <- survfit(fit_case(modifyList(case, list(entry = TRUE)))$fit, path, id = rep(1, 3))
  along <- summary(along, times = c(3, 10, 30) - 3 + along$time[1])  # 3.5-3 counts from the path's start
  c(case, list(
    formula = made$formula,
    survival = curves(fit, patients),
    log_log = curves(fit, patients, conf.type = "log-log")[c("lower", "upper")],
    product = curves(fit, patients, stype = 1)["estimate"],
    other_ties = curves(fit, patients, ctype = if (case$ties == "efron") 1 else 2)[1:2],
    given = lapply(curves(fit, patients, start.time = 2.5)[1:2], function(m) m[, -1]),
    median = t(sapply(1:3, function(i) unlist(quantile(survfit(fit, patients[i, ]), 0.5)))),
    along = if (case$entry) along$surv,
    base = I(base$hazard),
    lp = unname(predict(fit, patients, reference = "zero")),
    residuals = c(
      lapply(list(martingale = "martingale", deviance = "deviance"),
             function(type) unname(resid(fit, type)[rows])),
      lapply(list(score = "score", dfbeta = "dfbeta", dfbetas = "dfbetas"),
             function(type) unname(resid(fit, type)[rows, ])),
      list(schoenfeld = in_input_order("schoenfeld"), `scaled-schoenfeld` = in_input_order("scaledsch"))
    ),
    zph = lapply(list(km = "km", rank = "rank", identity = "identity", log = "log"),
                 function(transform) unname(cox.zph(fit, transform)$table)),
    concordance = c(agreement$concordance, sqrt(agreement$var),
                    colSums(matrix(agreement$count, ncol = 5))[1:3])
  ))
})

pieces <- survSplit(Surv(entry, time, event) ~ ., cbind(cohort, subject = 1:n),
                    cut = sort(unique(cohort$time)))
exact <- lapply(grid(strata = both, entry = both), function(case) {
  terms <- paste("~ age + treated + stage", if (case$strata) "+ strata(site)")
  # With late entry R enumerates subsets, which never ends; a stratum per time is equivalent.
  fit <- if (case$entry) {
    coxph(as.formula(paste("Surv(time, event)", terms, "+ strata(time)")), pieces, ties = "exact",
          control = tight)
  } else {
    coxph(as.formula(paste("Surv(time, event)", terms)), cohort, ties = "exact", control = tight)
  }
  c(case, list(formula = paste(outcome(case$entry), terms), coef = unname(coef(fit)),
               cov = unname(vcov(fit)), loglik = fit$loglik, score = fit$score,
               survival = if (!case$entry) curves(fit, patients)))
})

varying <- lapply(list(
  list(spec = list(treated = c(8, 20)), terms = "I(treated * (time > 8 & time <= 20)) + I(treated * (time > 20))"),
  list(spec = list(age = "log(t)", treated = "t + I(t^2)"),
       terms = "I(age * log(time)) + I(treated * time) + I(treated * time^2)")
), function(case) {
  formula <- paste("Surv(entry, time, event) ~ age + treated +", case$terms, "+ strata(site)")
  fit <- coxph(as.formula(formula), pieces, weights = w, cluster = family, control = tight, model = TRUE)
  days <- cbind(patients[rep(1, 30), ], entry = 0:29, time = 1:30, event = 0)
  curve <- summary(survfit(fit, days, id = rep(1, 30)), times = times)
  list(spec = case$spec, coef = unname(coef(fit)), cov = unname(vcov(fit)), loglik = fit$loglik,
       survival = curve$surv,
       martingale = as.vector(rowsum(resid(fit), pieces$subject))[rows])
})
save_answers(list(patients = patients, times = times, after = after, exact = exact, varying = varying),
             "cox_after")
