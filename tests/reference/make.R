# Makes cohort.csv, and runs the scripts that it is given. `python -m tests.reference.remake` calls it.
# Needs the packages survival (the first answers are from 3.5-3) and jsonlite.
library(survival)
library(splines)

set.seed(20)
n <- 240
cohort <- data.frame(
  age = round(rnorm(n, 60, 10), 1),
  treated = rbinom(n, 1, 0.4),
  stage = sample(c("I", "II", "III"), n, TRUE),
  site = sample(c("east", "north", "west"), n, TRUE),
  family = sample(60, n, TRUE),
  w = round(runif(n, 0.3, 3), 2),
  copies = sample(4, n, TRUE),
  shift = round(rnorm(n, 0, 0.3), 2)
)
risk <- with(cohort, exp(0.03 * (age - 60) - 0.6 * treated + 0.4 * (stage == "III")))
death <- ceiling(20 * (rexp(n) / risk)^0.8)
censoring <- sample(5:60, n, TRUE)
cohort$time <- pmin(death, censoring)
cohort$event <- as.integer(death <= censoring)
cohort$entry <- floor(cohort$time * runif(n) * rbinom(n, 1, 0.6))
write.csv(cohort, "cohort.csv", row.names = FALSE, quote = FALSE)

tight <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)
both <- c(FALSE, TRUE)
outcome <- function(entry) if (entry) "Surv(entry, time, event)" else "Surv(time, event)"
grid <- function(...) {
  cases <- expand.grid(..., stringsAsFactors = FALSE)
  lapply(seq_len(nrow(cases)), function(i) as.list(cases[i, , drop = FALSE]))
}
fit_case <- function(case, terms = "age + treated + stage") {
  formula <- paste(outcome(case$entry), "~", terms, if (case$strata) "+ strata(site)")
  arguments <- list(as.formula(formula), cohort, ties = case$ties, control = tight, model = TRUE)
  if (case$weights) arguments$weights <- cohort$w
  if (case$variance != "model") {
    arguments$cluster <- if (case$variance == "cluster") cohort$family else seq_len(n)
  }
  arguments$robust <- case$variance != "model"
  c(list(formula = formula), list(fit = do.call(coxph, arguments)))
}
save_answers <- function(answers, name) {
  text <- jsonlite::toJSON(answers, digits = I(13), auto_unbox = TRUE, na = "null")
  writeLines(gsub("},{", "},\n{", text, fixed = TRUE), paste0(name, ".json"))
}

for (script in commandArgs(trailingOnly = TRUE)) source(script)
