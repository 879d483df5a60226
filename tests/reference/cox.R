# Cox fits under every option, and formulas.
cases <- grid(ties = c("efron", "breslow"), strata = both, weights = both, entry = both,
              variance = c("model", "robust", "cluster"))
answers <- lapply(cases, function(case) {
  made <- fit_case(case)
  fit <- made$fit
  c(case, list(
    formula = made$formula, coef = unname(coef(fit)), cov = vcov(fit), loglik = fit$loglik,
    wald = unname(fit$wald.test), aic = AIC(fit), bic = BIC(fit),
    score = if (case$variance == "model") fit$score else drop(fit$rscore)
  ))
})

# Each pair is a right-hand side as we write it and as R does.
spellings <- list(
  c("age * treated + stage", "age * treated + stage"),
  c("stage + stage:treated", "stage + stage:treated"),
  c("log(age) + I(age^2) + offset(shift)", "log(age) + I(age^2) + offset(shift)"),
  c("bs(age, df=5)", "bs(age, df=5)"),
  c("ns(age, df=3) + treated", "ns(age, df=3) + treated"),
  c("poly(age, 2) + C(copies)", "poly(age, 2) + factor(copies)"),
  c("age + strata(site, treated)", "age + strata(site, treated)"),
  c("treated * strata(site)", "treated * strata(site)"),
  c("stage * strata(site)", "stage * strata(site)")
)
formulas <- lapply(spellings, function(pair) {
  fit <- coxph(as.formula(paste("Surv(time, event) ~", pair[2])), cohort, control = tight)
  list(terms = pair[1], coef = I(unname(coef(fit))), se = I(unname(sqrt(diag(vcov(fit))))),
       loglik = fit$loglik[2])
})

# coxph's own robust score test drops the offset, so it is built from the residuals at zero.
null <- coxph(Surv(time, event) ~ age + treated + offset(shift), cohort, iter.max = 0)
totals <- residuals(null, "score", collapse = cohort$family)
offset_score <- drop(colSums(totals) %*% solve(crossprod(totals), colSums(totals)))
save_answers(list(grid = answers, formulas = formulas, offset_score = offset_score), "cox")
