# Frailties, smooths, varying effects and late entry in the models other than Cox's.
# Reads networks.csv. Needs lme4, rstpm2, mgcv and cmprsk.
suppressMessages({
  library(lme4)
  library(rstpm2)
  library(mgcv)
  library(cmprsk)
})
answers <- list()
d <- read.csv("networks.csv")

breaks <- c(0, 10, 20, 40, 80)
long <- survSplit(Surv(time, event) ~ ., d, cut = breaks[2:4], episode = "period")
long$log_width <- log(diff(breaks))[long$period]
mixed <- function(right, family) {
  control <- glmerControl("bobyqa", tolPwrss = 1e-13)
  fit <- glmer(as.formula(paste("event ~ 0 + factor(period) + x + z +", right)), long, family, control = control)
  list(
    coef = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit))))), loglik = c(logLik(fit)),
    variances = unname(unlist(VarCorr(fit))), effects = ranef(fit)$facility[[1]]
  )
}
answers$logit <- mixed("offset(log_width) + (1 | facility) + (1 | surgeon)", binomial())
answers$poisson <- mixed("offset(log(time - tstart)) + (1 | facility)", poisson())

frail <- function(df, distribution) {
  fit <- stpm2(Surv(exact, event) ~ x + z, d, df = df, cluster = d$facility, RandDist = distribution,
    control = list(reltol.final = 1e-14, nodes = 15))
  effects <- c("x", "z")
  list(
    coef = unname(coef(fit)[effects]), se = unname(sqrt(diag(vcov(fit)))[effects]),
    variance = unname(exp(coef(fit)["logtheta"])), loglik = -fit@min
  )
}
answers$weibull <- frail(1, "Gamma")
answers$flexible <- frail(3, "Gamma")
answers$flexible_gaussian <- frail(3, "LogN")

close <- gam.control(epsilon = 1e-12, newton = list(conv.tol = 1e-11))
new <- data.frame(u = c(-1.5, -0.5, 0.5, 1.5), x = 0, z = 0, by = factor(0, 0:1), group = factor(1, 1:40))
curve <- function(fit, rows) {
  moves <- predict(fit, rows, "lpmatrix") - predict(fit, transform(rows, u = 0), "lpmatrix")
  list(log_ratio = unname(drop(moves %*% coef(fit))), se = unname(sqrt(rowSums((moves %*% fit$Vp) * moves))))
}
d <- transform(d, by = factor(z), group = factor(facility))
beside <- gam(exact ~ x + s(u, bs = "ps") + s(group, bs = "re"), cox.ph(), d, weights = event, control = close)
answers$smooth_and_frailty <- c(curve(beside, new), list(
  x = coef(beside)[["x"]], variance = beside$smooth[[2]]$S.scale / beside$sp[[2]]
))
grouped <- gam(exact ~ x + z + s(u, bs = "ps", by = by), cox.ph(), d, weights = event, control = close)
answers$by_group <- list(curve(grouped, new), curve(grouped, transform(new, by = factor(1, 0:1))))

d$state <- factor(d$cause)
d$id <- seq_len(nrow(d))
late <- function(time, strata = "") {
  formula <- as.formula(sprintf("Surv(entry, %s, state) ~ x + z + id + site %s", time, strata))
  rows <- finegray(formula, d, id = id, etype = 1)
  formula <- as.formula(paste("Surv(fgstart, fgstop, fgstatus) ~ x + z", strata))
  fit <- coxph(formula, rows, weights = fgwt, cluster = id, ties = "breslow", control = tight)
  curves <- survfit(fit, data.frame(x = 1, z = 1, site = 1), se.fit = FALSE)
  list(
    coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
    incidence = 1 - c(summary(curves, c(10, 30))$surv)
  )
}
answers$late <- list(exact = late("exact"), tied = late("time"), strata = late("exact", "+ strata(site)"))

x <- as.matrix(d[c("x", "z")])
changing <- function(tf) {
  fit <- crr(d$exact, d$cause, x, x[, "z", drop = FALSE], tf, gtol = 1e-12, maxiter = 100)
  curve <- predict(fit, matrix(1, 1, 2), matrix(1))
  list(coef = unname(fit$coef), se = sqrt(diag(fit$var)), incidence = curve[findInterval(c(10, 30), curve[, 1]), 2])
}
answers$crr <- list(step = changing(function(t) 1 * (t > 20)), log = changing(log))
save_answers(answers, "terms")
