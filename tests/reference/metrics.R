# Needs riskRegression (the answers are from 2026.03.11).
library(riskRegression)
library(prodlim)

local({
  d <- cohort
  d$cause <- d$event * (1 + (d$family %% 3 == 0))
  times <- c(5, 12.5, 30)
  first <- 1 - exp(-outer(exp(0.03 * (round(d$age) - 60)), times) / 25)
  second <- 1 - exp(-outer(exp(-0.6 * d$treated), times) / 20)
  answers <- lapply(grid(tied = both, competing = both), function(case) {
    if (!case$tied) d$time <- d$time + seq_len(nrow(d)) / 1000
    formula <- if (case$competing) Hist(time, cause) ~ 1 else Hist(time, event) ~ 1
    found <- Score(list(first, second), formula, d, times = times, cause = 1, null.model = FALSE)
    part <- function(metric, name) {
      own <- found[[metric]]$score[1:3]
      gap <- found[[metric]]$contrasts
      list(estimate = own[[metric]], se = own$se, gap = gap[[paste0("delta.", metric)]], gap_se = gap$se)
    }
    list(case = case, auc = part("AUC"), brier_score = part("Brier"))
  })
  save_answers(answers, "metrics")
})
