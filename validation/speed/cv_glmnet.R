# Usage: Rscript cv_glmnet.R DATA ROWS RESULT
# DATA holds y and then each column, as doubles. RESULT gets the seconds, then the coefficients.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.integer(arguments[2])
data <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), rows)
x <- data[, -1]
y <- data[, 1]
folds <- (seq_len(rows) - 1) %% 10 + 1
fit <- suppressWarnings(cv.glmnet(x, y, foldid = folds))  # untimed: it loads what R loads lazily
seconds <- replicate(3, system.time(suppressWarnings(cv.glmnet(x, y, foldid = folds)))[["elapsed"]])
writeBin(c(median(seconds), as.numeric(coef(fit, s = "lambda.min"))), arguments[3])
