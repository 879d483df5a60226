# A propensity model followed by a weighted Cox fit, and random effects. Needs mets and lme4.
untied <- transform(cohort, time = time + seq_len(n) / 1000, arm = factor(treated), id = seq_len(n))
weighted <- mets::phreg_IPTW(Surv(time, event) ~ arm + cluster(id), untied, treat.model = arm ~ age + shift)

close_search <- lme4::glmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), tolPwrss = 1e-12)
counts <- transform(cohort, decade = (age - 60) / 10, visits = copies * (family %% 4) + treated * (family %% 3))
mixed <- function(terms, nodes) {
  fit <- lme4::glmer(as.formula(paste("visits ~ decade +", terms)), counts, poisson, close_search, nAGQ = nodes)
  unname(c(lme4::fixef(fit), abs(lme4::getME(fit, "theta"))))
}

save_answers(list(
  two_stage = unname(c(coef(weighted), sqrt(vcov(weighted)))),
  adaptive = mixed("(1 | family)", 25),
  laplace = mixed("(1 | family)", 1)
), "toolkit")
