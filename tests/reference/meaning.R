# What a model means: contrasts, standardised risks, pooled fits, and tests after steps in time.
# Needs riskRegression, mice and mitml too.
suppressMessages(library(riskRegression))
answers <- list()

ratio <- function(fit, one, other) {
  contrast <- model.matrix(fit, data = one) - model.matrix(fit, data = other)
  estimate <- drop(contrast %*% coef(fit))
  se <- sqrt(rowSums((contrast %*% vcov(fit)) * contrast))
  list(estimate = exp(estimate), lower = exp(estimate - qnorm(0.975) * se), p = 2 * pnorm(-abs(estimate / se)))
}
fit <- coxph(Surv(time, event) ~ ns(age, df = 3) + treated * stage, cohort, control = tight)
like <- function(...) transform(data.frame(age = 60, treated = 0, stage = "I", time = 1, event = 1)[rep(1, 3), ], ...)
answers$spline <- ratio(fit, like(age = c(45, 55, 75)), like())
stages <- c("I", "II", "III")
answers$within <- ratio(fit, like(treated = 1, stage = stages), like(stage = stages))

# Age beside two of its basis columns spans the spline, and leaves those two as its bends.
basis <- ns(cohort$age, df = 3)
bent <- coxph(Surv(time, event) ~ age + basis[, 1:2] + treated * stage, cohort, control = tight)
answers$non_linear <- drop(coef(bent)[2:3] %*% solve(vcov(bent)[2:3, 2:3], coef(bent)[2:3]))

# Under ties, ate's influence on the coefficients is not coxph's dfbeta. So the ties are broken.
grouped <- transform(cohort, time = time - seq_along(time) / 1000, arm = factor(treated), stage = factor(stage), site = factor(site))
answers$ate <- lapply(c("arm + age + stage", "arm * age + strata(site)", "age + strata(arm)"), function(terms) {
  fit <- eval(bquote(coxph(.(as.formula(paste("Surv(time, event) ~", terms))), grouped,
    ties = "breslow", x = TRUE, y = TRUE, control = tight)))
  found <- ate(fit, data = grouped, treatment = "arm", times = c(5, 15, 30), verbose = FALSE)
  keep <- function(table) list(estimate = table$estimate, se = table$se)
  list(terms = terms, risk = keep(found$meanRisk), difference = keep(found$diffRisk), ratio = keep(found$ratioRisk))
})

imputed <- lapply(1:5, function(k) {
  copy <- transform(cohort, age = ifelse(family %% 3 == 0, 60 + 10 * sin(k * seq_along(age)), age))
  coxph(Surv(time, event) ~ age + treated + stage, copy, control = tight)
})
pooled <- mice::pool(mice::as.mira(imputed))
answers$pooled <- c(
  as.list(pooled$pooled[c("estimate", "t", "df", "fmi")]), list(p = summary(pooled)$p.value)
)
answers$d1 <- mitml::testConstraints(
  qhat = sapply(imputed, coef), uhat = simplify2array(lapply(imputed, vcov)),
  constraints = c("stageII", "stageIII")
)$test[, "P(>F)"]

pieces <- survSplit(Surv(time, event) ~ ., cohort, cut = 12, episode = "period")
pieces <- transform(pieces, early = treated * (period == 1), late = treated * (period == 2))
pieces$both <- cbind(pieces$early, pieces$late)
answers$zph <- lapply(c("efron", "breslow"), function(ties) {
  fit <- coxph(Surv(tstart, time, event) ~ age + both, pieces, ties = ties, control = tight)
  list(
    ties = ties, periods = exp(unname(coef(fit)[2:3])), se = sqrt(unname(diag(vcov(fit))[2:3])),
    statistic = unname(cox.zph(fit, transform = "identity")$table[, "chisq"])
  )
})
save_answers(answers, "meaning")
