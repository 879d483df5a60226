# Split follow-up, time-updated values, person-time and rates.
people <- transform(cohort[1:60, ], id = 1:60)
rows_of <- function(d, ...) unname(as.matrix(d[order(d$id, d[[list(...)[[2]]]]), c(...)]))

pieces <- survSplit(Surv(entry, time, event) ~ ., people, cut = c(5, 12, 12.5, 30), episode = "period")

# Before entry, on its day, on the day of exit, after it, twice on one day, and with blanks.
set.seed(22)
labs <- data.frame(id = sample(60, 300, TRUE), day = sample(-3:40, 300, TRUE))
labs <- rbind(labs, labs[1:20, ], with(people[1:15, ], data.frame(id, day = c(time[1:8], entry[9:15]))))
labs$value <- ifelse(runif(nrow(labs)) < 0.1, NA, seq_len(nrow(labs)))
merged <- tmerge(people["id"], people, id, tstart = entry, tstop = time, died = event(time, event))
merged <- tmerge(merged, labs, id, value = tdc(day, value))

# Follow-up is in months here, and age in years.
bands <- pyears(Surv(time, event) ~ tcut(age * 12, c(0, 55.03, 60.03, 65.03, 200) * 12) + treated, cohort, scale = 1)
by_stage <- pyears(Surv(entry, time, event) ~ stage, cohort, scale = 1)
exact <- function(at) {
  alone <- poisson.test(by_stage$event[at], by_stage$pyears[at], conf.level = 0.9)
  versus <- function(...) poisson.test(by_stage$event[c(at, 1)], by_stage$pyears[c(at, 1)], ...)
  tails <- sapply(c("less", "greater"), function(side) versus(alternative = side)$p.value)
  ratio <- versus(conf.level = 0.9)
  unname(c(alone$statistic, alone$parameter, alone$estimate, alone$conf.int, ratio$estimate, ratio$conf.int, 2 * min(tails)))
}

weighted <- lapply(split(cohort, cohort$treated), function(d) cov.wt(d["age"], d$w))
save_answers(
  list(
    pieces = rows_of(pieces, "id", "entry", "time", "event", "period"),
    labs = unname(as.matrix(labs)),
    merged = rows_of(merged, "id", "tstart", "tstop", "died", "value"),
    bands = list(time = c(t(bands$pyears)), events = c(t(bands$event)), n = c(t(bands$n))),
    rates = lapply(2:3, exact),
    weighted = unname(lapply(weighted, function(m) unname(c(m$center, sqrt(m$cov))))),
    quartiles = unname(quantile(cohort$age, c(0.25, 0.5, 0.75), type = 2))
  ),
  "follow_up"
)
