# Needs npsurv, and the visits.csv that flexible.R writes.
local({
  d <- read.csv("visits.csv")
  d$right[is.na(d$right)] <- Inf
  answers <- lapply(split(d, d$treated), function(own) {
    fit <- npsurv::npsurv(cbind(own$left, own$right), tol = 1e-12, maxit = 1000)
    list(loglik = fit$ll, left = fit$f$left, mass = fit$f$p)
  })
  save_answers(unname(answers), "turnbull")
})
