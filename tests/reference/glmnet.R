# Writes the data and R's glmnet fits that tests/models/test_against_r.py compares with.
# Run in this folder: Rscript glmnet.R   (Debian: apt-get install r-cran-glmnet)
suppressMessages(library(glmnet))
set.seed(1)

p <- 12
units <- 10^seq(-3, 3, length.out = p)
draw <- function(n, shift) {
  z <- matrix(rnorm(n * p), n) %*% chol(0.6^abs(outer(1:p, 1:p, "-")))
  z[, 1:2] <- z[, 1:2] + shift
  signif(sweep(z, 2, units, "*"), 6)
}
x <- draw(60, 0)
target <- draw(90, 0.7)
y <- signif(3 + x[, c(1, 5, 12)] %*% (c(1.5, -1, 0.5) / units[c(1, 5, 12)]) + rnorm(60), 6)
fold <- rep(0:4, 12)

at <- function(x, y, lambda, family = "gaussian", ...) {
  fit <- glmnet(x, y, family = family, lambda = lambda, thresh = 1e-20, maxit = 1e7, ...)
  c(lambda, as.numeric(coef(fit)))
}
stacked <- rbind(x, target)
label <- rep(0:1, c(60, 90))
grid <- glmnet(x, y)$lambda[1] * 1e-4^seq(0, 1, length.out = 100)
cv <- cv.glmnet(x, y, lambda = grid, foldid = fold + 1, thresh = 1e-20, maxit = 1e7)

v <- c(0, 2, 1, 0.5, 0, 3, 1, 1, Inf, 1, 4, 1)
ridge_grid <- sqrt(mean((y - mean(y))^2)) * exp(seq(log(1e3 * p), log(1e-6), length.out = 100))
ridge_cv <- cv.glmnet(x, y, alpha = 0, lambda = ridge_grid, foldid = fold + 1, thresh = 1e-20, maxit = 1e7)

fits <- rbind(
  ridge = at(x, y, 0.7, alpha = 0),
  ridge_wide = at(x[1:9, ], y[1:9], 0.7, alpha = 0),
  ridge_cv = at(x, y, ridge_cv$lambda.min, alpha = 0),
  ridge_cv_1se = at(x, y, ridge_cv$lambda.1se, alpha = 0),
  net = at(x, y, 0.2, alpha = 0.3),
  factors_0 = at(x, y, 0.7, alpha = 0, penalty.factor = v),
  factors_0.5 = at(x, y, 0.1, alpha = 0.5, penalty.factor = v),
  factors_1 = at(x, y, 0.1, penalty.factor = v),
  lasso_large = at(x, y, 0.4, "gaussian"),
  lasso_small = at(x, y, 0.02, "gaussian"),
  cv = at(x, y, cv$lambda.min, "gaussian"),
  cv_1se = at(x, y, cv$lambda.1se, "gaussian"),
  logistic_large = at(stacked, label, 0.06, "binomial"),
  logistic_small = at(stacked, label, 0.005, "binomial")
)
colnames(fits) <- c("lambda", "intercept", paste0("x", 1:p))
write.csv(fits, "glmnet_fits.csv")
write.csv(data.frame(x = stacked, y = c(y, rep(NA, 90)), fold = c(fold, rep(NA, 90))),
          "glmnet_data.csv", row.names = FALSE)
cat("glmnet", as.character(packageVersion("glmnet")), "\n")
