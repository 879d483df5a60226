# Formulas that are typed the same in R and here, on the cohort with some gaps.
gappy <- cohort
gappy$cause <- ifelse(gappy$event == 1, ifelse(gappy$copies > 2, "CVD", "Cancer"), NA)
gappy$lab <- ifelse(gappy$family %% 7 == 0, NA, gappy$shift)
gappy$flag <- ifelse(gappy$family %% 5 == 0, NA, gappy$treated)

terms <- c(
  "as.factor(copies)",
  "factor(copies, levels = c(3, 1, 2, 4))",
  "factor(stage, levels = c('III', 'I', 'II'), labels = c('c', 'a', 'b'))",
  "relevel(as.factor(stage), ref = 'II')",
  "relevel(factor(copies), ref = '3')",
  "as.numeric(as.factor(stage))",
  "as.numeric(age > 60)",
  "cut(age, c(0, 55, 65, Inf))",
  "cut(age, breaks = c(0, 55, 65, 120), right = FALSE)",
  "cut(age, 3)",
  "ifelse(age > 60, age - 60, 0)",
  "ifelse(stage == 'I', 'early', 'late')",
  "ifelse(is.na(lab), 0, lab) + is.na(lab)",
  "ifelse(treated == 1, 0, lab)",
  "pmin(age, 65) + pmax(shift, 0)",
  "pmax(lab, shift, na.rm = TRUE)",
  "log(age, 10) + log(w, base = 2)",
  "I(stage %in% c('I', 'III'))",
  "I(!(copies %in% c(1, 2)))",
  "I(flag %in% 1)",
  "(age > 60) + treated",
  "(age > 60) * treated",
  "I((age > 60) == TRUE)",
  "I((lab > 0) | (age > 60))",
  "I((lab > 0) & (flag == 1))",
  "I(!is.na(flag) & (flag == 1))",
  "I(copies %% 2) + I(age %/% 10)",
  "age + strata(age > 60)",
  "age + strata((flag == 1) | (copies > 1))",
  "age + offset(scale(w))",
  "age + offset(ifelse(is.na(lab), 0, lab))",
  "bs(age, df = 5, Boundary.knots = c(45, 75))",
  "ns(age, knots = c(55, 65), Boundary.knots = c(45, 75))"
)
outcomes <- c(
  "Surv(time, (event == 1) & (cause == 'CVD'))",
  "Surv(time, cause %in% c('CVD'))",
  "Surv(time, (event == 1) | (flag == 1))",
  "Surv(pmin(time, 20), (event == 1) & (time <= 20))",
  "Surv(time, ifelse(is.na(cause), FALSE, cause == 'Cancer'))"
)
written <- c(paste("Surv(time, event) ~", terms), paste(outcomes, "~ age"))
save_answers(lapply(written, function(formula) {
  fit <- suppressWarnings(coxph(as.formula(formula), gappy, control = tight))
  list(formula = formula, n = fit$n, events = fit$nevent, coef = I(unname(coef(fit))),
       loglik = fit$loglik[2])
}), "formulas")
