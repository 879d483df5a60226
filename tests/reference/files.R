# The first rows of the cohort in R's formats and, through the package haven, in SAS's.
dir.create("../data/samples", showWarnings = FALSE)
small <- transform(cohort[1:40, c("time", "event", "age", "stage")], stage = factor(stage))
small$age[3] <- NA
small$began <- as.Date("2020-01-25")
small$ended <- small$began + small$time
saveRDS(small, "../data/samples/small.rds")
save(small, file = "../data/samples/small.RData")
haven::write_sas(transform(small, stage = as.character(stage)), "../data/samples/small.sas7bdat")
