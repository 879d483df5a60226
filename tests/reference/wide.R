# Elastic nets, penalised splines and score tests. Needs glmnet 5 and mgcv too.
library(glmnet)
library(mgcv)
answers <- list()
set.seed(25)
d <- cohort
for (at in 1:6) d[[paste0("u", at)]] <- round(rnorm(nrow(d)) + 0.05 * (d$age - 60), 2)
death <- ceiling(20 * rexp(nrow(d)) / exp(sin((d$age - 60) / 6) - 0.6 * d$treated + 0.15 * d$u1^2))
d <- transform(d, time = pmin(death, time + 10), event = as.integer(death <= time + 10))
d$entry <- pmin(d$entry, d$time - 1)
write.csv(d, "curved.csv", row.names = FALSE, quote = FALSE)

x <- as.matrix(d[c("age", "treated", paste0("u", 1:6))])
lambdas <- c(0.15, 0.08, 0.04, 0.02, 0.005)
answers$path <- lapply(grid(ties = c("efron", "breslow"), rich = both), function(case) {
  y <- eval(str2lang(outcome(case$rich)), d)
  more <- list(weights = d$w, offset = d$shift, alpha = 0.6, penalty.factor = c(1, 0, 2, 1, 1, 1, 1, 1))
  given <- c(list(x, if (case$rich) stratifySurv(y, d$site) else y), if (case$rich) more)
  given <- c(given, family = "cox", cox.ties = case$ties, list(control = list(thresh = 1e-16, fdev = 0)))
  found <- do.call(cv.glmnet, c(given, list(lambda = lambdas, foldid = d$family %% 4 + 1)))
  c(case, list(
    coef = t(as.matrix(found$glmnet.fit$beta)), deviance = found$cvm, se = found$cvsd,
    best = found$lambda.min, best_1se = found$lambda.1se, first = do.call(glmnet, c(given, nlambda = 5, lambda.min.ratio = 0.9))$lambda[1]
  ))
})

ages <- data.frame(age = c(60, 25, 45, 70, 80), u1 = 0, treated = 0, period = factor(1))
smooths <- function(fit) {
  terms <- predict(fit, ages, type = "lpmatrix")
  moves <- sweep(terms[-1, ], 2, terms[1, ])
  list(
    edf = summary(fit)$edf, treated = coef(fit)[["treated"]], chi = summary(fit)$chi.sq,
    log_ratio = unname(drop(moves %*% coef(fit))), se = unname(sqrt(rowSums((moves %*% fit$Vp) * moves)))
  )
}
right <- "~ s(age, bs = 'ps') + s(u1, bs = 'ps', k = 7) + treated"
close <- gam.control(epsilon = 1e-12, newton = list(conv.tol = 1e-9))
answers$cox <- smooths(gam(as.formula(paste("time", right)), cox.ph(), d, weights = event, control = close))
# The same basis, from the people and not from their periods.
long <- survSplit(Surv(time, event) ~ age + u1 + treated, d, cut = c(5.5, 12.5, 25.5), episode = "period")
long$period <- factor(long$period)
model <- as.formula(paste("event", right, "+ period"))
answers$logit <- smooths(gam(model, binomial(), long, method = "REML", control = close))

answers$score <- lapply(grid(ties = c("efron", "breslow"), rich = both), function(case) {
  terms <- paste(outcome(case$rich), "~ age + treated", if (case$rich) "+ strata(site) + offset(shift)")
  null <- coxph(as.formula(terms), d, ties = case$ties, control = tight)
  one <- function(name) {
    larger <- as.formula(paste(terms, "+", name))
    coxph(larger, d, ties = case$ties, init = c(coef(null), 0), iter.max = 0)$score
  }
  c(case, list(statistic = unname(sapply(paste0("u", 1:6), one))))
})
save_answers(answers, "wide")
