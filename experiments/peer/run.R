# The Holmes model in TMB, timed. Prints lines of "name value".
# Usage: Rscript run.R BUILD_DIR TASK, where TASK is cold, grid, warm, profile or laplace.
# Needs Debian's r-cran-tmb, r-cran-rcppeigen and r-base-dev.
# Scaled quasi-Newton is TMB's fastest setting here: unscaled is 10x slower, with Hessians 3x.
suppressMessages(library(TMB))
args <- commandArgs(TRUE)
here <- dirname(normalizePath(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))))
task <- args[2]
setwd(args[1])
dll <- if (task == "laplace") "holmes_process" else "holmes"
if (!file.exists(dynlib(dll))) {
  file.copy(file.path(here, "holmes.cpp"), paste0(dll, ".cpp"), overwrite = TRUE)
  compile(paste0(dll, ".cpp"), if (task == "laplace") "-O2 -DPROCESS" else "-O2", framework = "TMBad")
}
dyn.load(dynlib(dll))

tables <- split(read.csv(file.path(here, "../../data/steller_life_tables.csv")), ~life_table)
stable <- lapply(tables, function(t) {
  A <- rbind(t$survival * c(t$fecundity[-1], 0) * 0.949, cbind(diag(t$survival[-32]), 0))
  c(1, cumprod(t$survival[-32] / max(Re(eigen(A)$values))))
})
y <- as.matrix(read.csv(file.path(here, "../../data/steller_counts_cgoa.csv"))[, 2:4])
seen <- 1L * !is.na(y)
y[is.na(y)] <- 1
jacobian <- sum(log(y[, 1:2]))  # from the density of log counts to that of counts

fit <- function(name, years) {
  s <- tables[[name]]$survival
  k <- length(years)
  data <- list(s = s, f = tables[[name]]$fecundity, stable = stable[[name]],
               period = findInterval(1976:2004, years), y = y, seen = seen)
  start <- list(juvenile = rep(0.8, k), birth = rep(0.8, k), adult = rep(0.95, k), p1 = 9.7, p2 = 0.45, p3 = 0.3)
  scale <- 1 / c(rep(c(0.1, 0.05, 0.01), each = k), 0.2, 0.01, 0.03)
  lower <- c(rep(0.01, 3 * k), 1, 0.01, 0.01)
  upper <- c(rep(c(1 / s[1], 3, 1 / max(s[-(1:3)])), each = k), 50, 2, 2)
  random <- NULL
  if (task == "laplace") {
    data$sigma <- c(0.05, 0.02, 0.025)
    start <- c(start, list(sd = 0.05, u = rep(0, 28)))
    scale <- c(scale, 100); lower <- c(lower, 1e-4); upper <- c(upper, 2); random <- "u"
  }
  model <- MakeADFun(data, start, random = random, DLL = dll, silent = TRUE)
  found <- nlminb(model$par, model$fn, model$gr, scale = scale, lower = lower, upper = upper,
                  control = list(iter.max = 1000, eval.max = 2000))
  list(model = model, nll = found$objective + jacobian, lower = lower, upper = upper)
}
say <- function(name, value) cat(name, format(value, digits = 10), "\n")
seconds <- function(action, times, each = 1) median(replicate(times, system.time(for (i in 1:each) action())[3])) / each
best <- c(1983, 1988, 1992, 1997)

if (task == "cold") {
  grid <- expand.grid(name = names(tables), third = c(NA, 1992, 1993), last = 1997:1999, stringsAsFactors = FALSE)
  say("nll", min(mapply(function(name, third, last) fit(name, na.omit(c(1983, 1988, third, last)))$nll,
                        grid$name, grid$third, grid$last)))
} else if (task == "grid") {
  grid <- read.csv(file.path(here, "../../tests/reference/holmes_2000_models.csv"))
  years <- as.matrix(grid[, 2:5])
  say("seconds", system.time(nll <- sapply(seq_len(nrow(grid)), function(i) fit(grid$life_table[i], years[i, ])$nll))[3])
  say("reached", sum(nll < grid$nll + 1e-4))
} else if (task == "warm") {
  say("fit_with_errors", seconds(function() suppressWarnings(sdreport(fit("HFYS", best)$model)), 3, 20))
} else if (task == "profile") {
  found <- fit("HFYS", best)
  say("seconds", seconds(function() for (i in 1:12) suppressWarnings(
    tmbprofile(found$model, i, parm.range = c(found$lower[i], found$upper[i]), trace = FALSE)), 1))
} else {
  say("nll", fit("HFYS", best)$nll)
  say("fit", seconds(function() fit("HFYS", best), 5))
  say("fit_with_errors", seconds(function() suppressWarnings(sdreport(fit("HFYS", best)$model)), 5))
}
