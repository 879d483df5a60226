# Parametric models, and discrete hazards as generalised linear models on split data.
newdata <- data.frame(age = c(50, 72), treated = c(1, 0), stage = c("I", "III"), site = c("west", "east"))
control <- survreg.control(rel.tolerance = 1e-13, maxiter = 100)
parametric <- lapply(c(
  grid(family = c("exponential", "weibull", "lognormal", "loglogistic"), extra = "", weights = FALSE),
  grid(family = "weibull", extra = c("", "+ strata(site)", "+ offset(shift)"), weights = TRUE)
), function(case) {
  formula <- paste("Surv(time, event) ~ age + treated + stage", case$extra)
  w <- if (case$weights) cohort$w else rep(1, n)
  fit <- do.call(survreg, list(as.formula(formula), cohort, weights = w, dist = case$family, control = control))
  quantiles <- if (case$extra == "") predict(fit, newdata, type = "quantile", p = c(0.1, 0.5), se.fit = TRUE)
  # R's own weighted robust variance is wrong, so this is built from its dfbeta residuals.
  robust <- crossprod(rowsum(w * resid(fit, "dfbeta"), cohort$family))
  c(case, list(formula = formula, coef = unname(c(coef(fit), if (case$family != "exponential") log(fit$scale))),
               cov = unname(fit$var), robust = unname(robust), loglik = fit$loglik,
               quantiles = if (case$extra == "") cbind(as.vector(t(quantiles$fit)), as.vector(t(quantiles$se.fit)))))
})

breaks <- c(0, 3, 6, 10, 15, 25, 40)
discrete <- lapply(c(
  grid(family = c("logit", "cloglog", "poisson"), entry = both, baseline = "step", terms = "age + treated", strata = FALSE),
  grid(family = c("logit", "cloglog", "poisson"), entry = TRUE, baseline = "t + I(t^2)",
       terms = "age + treated + treated:t + offset(shift)", strata = TRUE)
), function(case) {
  rows <- transform(cohort, entry = entry * case$entry)
  long <- subset(survSplit(Surv(entry, time, event) ~ ., rows, cut = breaks[-1], episode = "k"), k < length(breaks))
  long$t <- (breaks[long$k] + breaks[long$k + 1]) / 2
  long$size <- if (case$family == "poisson") long$time - long$entry else diff(breaks)[long$k]
  base <- if (case$strata) "site + site:t + site:I(t^2)" else "factor(k)"
  terms <- sub("treated:t", "I(treated * t)", case$terms)
  fit <- glm(as.formula(paste("event ~ 0 + offset(log(size)) +", base, "+", terms)), data = long,
             family = if (case$family == "poisson") poisson() else binomial(case$family),
             control = glm.control(1e-15, 100))
  fit <- update(fit, start = coef(fit))
  order <- if (case$strata) c(1, 7, 10, 2, 8, 11, 3, 9, 12, 4, 5, 6) else seq_along(coef(fit))
  scores <- rowsum(model.matrix(fit) * resid(fit, "working") * weights(fit, "working"), long$family)
  c(case, list(formula = paste(outcome(case$entry), "~", case$terms, if (case$strata) "+ strata(site)"),
               coef = unname(coef(fit)[order]), cov = unname(vcov(fit)[order, order]), deviance = deviance(fit),
               robust = unname(crossprod(scores %*% vcov(fit))[order, order])))
})
save_answers(list(newdata = newdata, parametric = parametric, breaks = breaks, discrete = discrete), "hazards")
