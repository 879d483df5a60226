# Needs flexsurv, rstpm2 and npsurv. Writes visits.csv: the cohort, seen only at visits.
suppressMessages({
  library(flexsurv)
  library(rstpm2)
})

local({
  set.seed(27)
  d <- cohort
  gap <- runif(n, 2, 9)
  kind <- sample(c("exact", "interval"), n, TRUE, c(1, 3))
  d$left <- ifelse(d$event == 1 & kind == "interval", round(pmax(d$time - gap * runif(n), 0), 1), d$time)
  d$right <- ifelse(d$event == 0, NA, ifelse(kind == "exact", d$time, round(d$time + gap / 2, 1)))
  d$rate <- round(0.004 * exp((d$age - 60) / 15), 5)
  write.csv(d, "visits.csv", row.names = FALSE, quote = FALSE, na = "")
  d$low <- ifelse(d$left == 0, NA, d$left)
  d$decades <- d$age / 10 - 6
  new <- data.frame(decades = c(-1, 1.5), treated = 0:1)
  careful <- list(reltol = 1e-15, maxit = 5000)
  told <- function(fit) {
    of <- function(...) unlist(lapply(summary(fit, new, ci = FALSE, ...), `[[`, "est"), use.names = FALSE)
    list(loglik = fit$loglik, coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
         survival = of(t = c(5, 30, 100)), median = of(type = "median"), rmst = of(type = "rmst", t = 200))
  }
  right <- Surv(time, event) ~ decades + treated
  late <- Surv(entry, time, event) ~ decades + treated
  within <- Surv(low, right, type = "interval2") ~ decades + treated
  spline <- function(formula, ...) flexsurvspline(formula, data = d, control = careful, ...)
  family <- function(formula, ...) flexsurvreg(formula, data = d, control = careful, ...)
  answers <- list(
    hazard = told(spline(right, k = 2)),
    odds = told(spline(late, k = 1, scale = "odds")),
    normal = told(spline(within, scale = "normal", knots = log(c(8, 20)), bknots = log(c(1, 50)))),
    varying = told(spline(right, k = 1, anc = list(gamma1 = ~treated, gamma2 = ~treated))),
    excess_spline = told(flexsurvspline(right, data = d, k = 1, bhazard = rate, control = careful)),
    gengamma = told(family(right, dist = "gengamma")),
    gengamma_within = told(family(within, dist = "gengamma")),
    ancillary = told(family(late, dist = "gengamma", anc = list(sigma = ~treated, Q = ~decades))),
    excess = told(flexsurvreg(right, data = d, dist = "lnorm", bhazard = rate, control = careful))
  )
  for (name in c("weibull", "lognormal", "loglogistic")) {
    fit <- survreg(within, d, dist = name, control = survreg.control(rel.tolerance = 1e-13))
    answers[[name]] <- list(loglik = fit$loglik[2], coef = unname(c(coef(fit), log(fit$scale))),
                            se = unname(sqrt(diag(vcov(fit)))))
  }
  fit <- stpm2(Surv(time, event) ~ decades + treated, d, df = 4)
  answers$stpm2 <- list(loglik = -fit@min, coef = unname(fit@coef[2:3]))
  grid <- expand.grid(w = c(-30, -6, -2, -0.3, 0, 0.5, 2.4, 5), Q = c(-3, -0.41, -0.39, -0.05, 0.05, 0.39, 0.41, 1.7))
  answers$tails <- c(grid, list(
    upper = with(grid, pgengamma(exp(w), 0, 1, Q, lower.tail = FALSE, log.p = TRUE)),
    density = with(grid, dgengamma(exp(w), 0, 1, Q, log = TRUE) + w)
  ))
  save_answers(answers, "flexible")
})
