# Times spatialreg's error model on a lattice panel that is sorted by period, row and column.
suppressMessages({library(spatialreg); library(spdep)})
panel <- read.csv(commandArgs(TRUE)[1])
side <- max(panel$row) + 1L
one <- cell2nb(side, side)
stacked <- unlist(lapply(unique(panel$t), function(t) lapply(one, `+`, t * side * side)), FALSE)
class(stacked) <- "nb"
attr(stacked, "region.id") <- as.character(seq_along(stacked))
weights <- nb2listw(stacked, style = "B")
# method = "Matrix" is wrong for binary weights in this version.
seconds <- system.time(
  fit <- errorsarlm(y ~ x, panel, weights, method = "Matrix_J", interval = c(-0.249, 0.249))
)[["elapsed"]]
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
cat(sprintf('\n{"seconds": %f, "slope": %f, "lambda": %f, "GB": %f}\n',
            seconds, fit$coefficients[["x"]], fit$lambda, peak * 1024 / 1e9))
