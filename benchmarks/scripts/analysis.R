# The same analysis as analysis.py:  Rscript analysis.R FILE MODELS
library(survival)

arguments <- commandArgs(trailingOnly = TRUE)
cohort <- data.table::fread(arguments[1], na.strings = "", stringsAsFactors = TRUE)
lines <- readLines(arguments[2])
on <- function(terms) as.formula(paste("Surv(days, died) ~", terms))

curves <- survfit(on(lines[1]), cohort)
print(curves)
png("curves.png", 750, 560, res = 100)  # the size of ours
plot(curves, conf.int = TRUE, col = seq_along(curves$strata))
invisible(dev.off())
print(survdiff(on(lines[1]), cohort))

answer <- c()
for (terms in lines[-1]) {
  fit <- coxph(on(terms), cohort)
  print(summary(fit))
  answer <- c(answer, sum(abs(coef(fit))), sum(sqrt(diag(vcov(fit)))))
}

test <- cox.zph(fit)
print(test)
survival <- summary(survfit(fit, na.omit(cohort)[1:5]), times = c(365, 730, 1095))
print(survival)

answer <- c(answer, test$table["GLOBAL", "chisq"], sum(survival$surv), sum(survival$std.err))
cat(sprintf("%.12g", answer), "\n")
