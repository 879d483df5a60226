# Competing risks, states, recurrent events and pseudo-values. Needs cmprsk, riskRegression and
# mstate too. Writes states.csv: an illness with recovery, and death.
suppressMessages({
  library(cmprsk)
  library(riskRegression)
})
answers <- list()
times <- c(3, 10, 25)
d <- transform(cohort, cause = event * (1 + (family %% 3 == 0) + 2 * (family %% 15 == 1)))
d <- transform(d, kind = factor(cause), row = seq_along(time))
at <- function(fit) {
  found <- summary(fit, times = times, extend = TRUE)
  list(estimate = found$pstate, se = found$std.err, lower = found$lower)
}

answers$incidence <- lapply(grid(entry = both, weights = both, cluster = both), function(case) {
  d$weight <- if (case$weights) d$w else 1
  d$unit <- if (case$cluster) d$family else d$row
  f <- if (case$entry) Surv(entry, time, kind) ~ treated else Surv(time, kind) ~ treated
  c(case, at(survfit(f, d, weights = weight, id = row, cluster = unit, conf.type = "log-log")))
})
fit <- survfit(Surv(time, kind) ~ 1, d, influence = TRUE)
answers$time_lost <- list(
  estimate = unname(summary(fit, rmean = 25)$table[, "rmean"]),
  se = sqrt(colSums(residuals(fit, times = 25, type = "rmst")^2))
)
answers$cuminc <- timepoints(cuminc(d$time, d$cause, d$treated), times)$est

answers$gray <- lapply(grid(rho = c(0, 1), strata = both), function(case) {
  strata <- if (case$strata) d$site else rep(1, nrow(d))
  c(case, list(statistic = unname(cuminc(d$time, d$cause, d$stage, strata, case$rho)$Tests[, "stat"])))
})

x <- model.matrix(~ age + treated + stage, d)[, -1]
answers$crr <- lapply(grid(cause = 1:2, groups = both), function(case) {
  groups <- if (case$groups) d$site else rep(1, nrow(d))
  fit <- crr(d$time, d$cause, x, failcode = case$cause, cengroup = groups, gtol = 1e-13, maxiter = 50)
  curves <- predict(fit, x[1:2, ])
  c(case, list(
    coef = unname(fit$coef), var = fit$var, loglik = fit$loglik, loglik_null = fit$loglik.null,
    incidence = curves[findInterval(times, curves[, 1]), -1]
  ))
})

formulas <- list(
  Hist(time, cause) ~ age + treated + strata(site), Hist(time, cause) ~ age + stage,
  Hist(time, cause) ~ treated
)
answers$csc <- lapply(grid(ties = c("efron", "breslow"), tied = both), function(case) {
  if (!case$tied) d$time <- d$time - d$row / 1000
  d <- transform(d, treated = factor(treated), site = factor(site), stage = factor(stage))
  fit <- CSC(formulas, d, ties = case$ties, control = tight)
  risk <- predict(fit, d[1:3, ], times = times, cause = 1, se = TRUE)
  found <- ate(fit, data = d, treatment = "treated", times = times, cause = 1, verbose = FALSE)
  c(case, list(
    coef = unname(unlist(coef(fit))), risk = risk$absRisk, se = risk$absRisk.se,
    difference = found$diffRisk$estimate, difference_se = found$diffRisk$se
  ))
})

first <- 1:12
answers$pseudo <- list(
  survival = pseudo(survfit(Surv(time, event) ~ treated, d), times)[first, ],
  mean = pseudo(survfit(Surv(time, event) ~ 1, d), times, type = "rmst")[first, ],
  incidence = pseudo(survfit(Surv(time, kind) ~ 1, d), times)[first, 3, ],
  lost = pseudo(survfit(Surv(time, kind) ~ 1, d), times, type = "rmst")[first, 3, ]
)

set.seed(23)
s <- do.call(rbind, lapply(1:150, function(id) {
  rows <- NULL
  now <- if (runif(1) < 0.2) "ill" else "well"
  time <- 0
  end <- sample(12:40, 1)
  person <- data.frame(id = id, x = round(rnorm(1), 2), arm = rbinom(1, 1, 0.5), w = sample(3, 1) / 2)
  while (now != "dead" && time < end) {
    rates <- if (now == "well") c(ill = 0.08, dead = 0.015) else c(well = 0.1, dead = 0.05)
    rates <- rates * exp(c(0.4, 0.3) * person$x - c(0.5, 0) * person$arm)
    until <- time + ceiling(rexp(1, sum(rates)))
    to <- if (until > end) "none" else sample(names(rates), 1, prob = rates)
    rows <- rbind(rows, cbind(person, start = time, stop = min(until, end), now = now, to = to))
    time <- until
    now <- to
  }
  rows
}))
write.csv(s, "states.csv", row.names = FALSE, quote = FALSE)
s <- transform(s, to = factor(to, c("none", "ill", "well", "dead")), now = factor(now, c("ill", "well")))
answers$occupation <- lapply(grid(weights = both), function(case) {
  s$weight <- if (case$weights) s$w else 1
  # With several curves, survfit's errors are not those that it gives each group alone.
  fits <- lapply(0:1, function(own) {
    survfit(Surv(start, stop, to) ~ 1, s[s$arm == own, ], id = id, istate = now, weights = weight, conf.type = "log-log")
  })
  stays <- sapply(fits, function(fit) summary(fit, rmean = 25)$table[, "rmean"])
  c(case, Map(rbind, at(fits[[1]]), at(fits[[2]])), list(states = fits[[1]]$states, time = c(t(stays))))
})

models <- list(
  apart = list(Surv(start, stop, to) ~ x + arm),
  shared = list(Surv(start, stop, to) ~ x, 0:"dead" ~ arm / common, "ill":"well" + "well":"ill" ~ arm)
)
answers$multistate <- lapply(models, function(model) {
  model <- if (length(model) == 1) model[[1]] else model
  fit <- coxph(model, s, id = id, istate = now, ties = "efron", control = tight)
  plain <- coxph(model, s, id = id, istate = now, ties = "breslow", control = tight)
  curves <- survfit(plain, data.frame(x = c(-0.5, 0.5), arm = 1), stype = 1, p0 = c(0, 1, 0))
  list(
    states = fit$states, transitions = colnames(fit$cmap), map = unname(fit$cmap), coef = unname(coef(fit)),
    var = fit$var, naive = fit$naive.var, loglik = fit$loglik[2],
    ill = curves$pstate[findInterval(times, curves$time), , 1]
  )
})

# mstate's errors are those of the model, with every transition's coefficients and baseline. Its
# formula suits small increments, so the ties are broken.
moves <- mstate::transMat(list(c(2, 3), c(1, 3), c()), c("ill", "well", "dead"))
long <- do.call(rbind, lapply(1:4, function(k) {
  pair <- which(moves == k, arr.ind = TRUE)
  own <- s[s$now == rownames(moves)[pair[1]], ]
  own[c("start", "stop")] <- own[c("start", "stop")] * (1 - own$id / 1e4)
  data.frame(own[c("start", "stop")], trans = k, status = own$to == rownames(moves)[pair[2]], x = outer(own$x, 1:4 == k))
}))
fit <- coxph(Surv(start, stop, status) ~ x.1 + x.2 + x.3 + x.4 + strata(trans), long, ties = "breslow", control = tight)
hazards <- mstate::msfit(fit, data.frame(x = 0.5 * diag(4), trans = 1:4, strata = 1:4), trans = moves)
found <- mstate::probtrans(hazards, predt = 0)[[2]]
answers$mstate <- as.list(found[findInterval(times, found$time), c("pstate1", "se1")])

s$fell <- s$to == "ill"
fit <- survfit(Surv(start, stop, fell) ~ 1, s, id = id, robust = TRUE)
rows <- findInterval(times, fit$time)
answers$recurrent <- list(estimate = fit$cumhaz[rows], se = fit$std.chaz[rows])
save_answers(answers, "competing")
