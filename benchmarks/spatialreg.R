# Times spatialreg's error model on a lattice panel that is sorted by period, row and column.
# With "lag" as a second argument it times the lag model, and "lambda" is the lag's coefficient.
suppressMessages({library(spatialreg); library(spdep)})
panel <- read.csv(commandArgs(TRUE)[1])
side <- max(panel$row) + 1L
one <- cell2nb(side, side)
stacked <- unlist(lapply(unique(panel$t), function(t) lapply(one, `+`, t * side * side)), FALSE)
class(stacked) <- "nb"
attr(stacked, "region.id") <- as.character(seq_along(stacked))
weights <- nb2listw(stacked, style = "B")
model <- if ("lag" %in% commandArgs(TRUE)) lagsarlm else errorsarlm
# method = "Matrix" is wrong for binary weights in this version.
seconds <- system.time(
  fit <- model(y ~ x, panel, weights, method = "Matrix_J", interval = c(-0.249, 0.249))
)[["elapsed"]]
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
cat(sprintf('\n{"seconds": %f, "slope": %f, "lambda": %f, "GB": %f}\n',
            seconds, fit$coefficients[["x"]], c(fit$rho, fit$lambda), peak * 1024 / 1e9))
