# Writes the data and R's fits that tests/models/test_families.py compares with.
# Run in this folder: Rscript families.R   (Debian: apt-get install r-cran-glmnet)
suppressMessages(library(glmnet))
set.seed(2)

n <- 120
p <- 8
z <- matrix(rnorm(n * p), n) %*% chol(0.5^abs(outer(1:p, 1:p, "-")))
source <- rep(0:2, c(30, 40, 50))
z[, 1] <- z[, 1] + source / 2
x <- signif(sweep(z, 2, 10^seq(-2, 2, length.out = p), "*"), 6)
colnames(x) <- paste0("x", 1:p)
exposure <- signif(exp(rnorm(n, sd = 0.6)), 4)
weight <- sample(1:4, n, replace = TRUE)
fold <- rep(0:4, n / 5)
eta <- drop(z[, c(1, 3, 8)] %*% c(0.9, -0.7, 0.4)) - source / 2 + log(exposure)
outcomes <- data.frame(
  gaussian = signif(eta + rnorm(n), 6),
  binomial = rbinom(n, 1, plogis(1.5 * eta)),
  poisson = rpois(n, exp(eta + 0.5))
)
factors <- c(0, 2, 1, 0.5, 1, 3, 1, 1)
few <- seq(1, n, by = 18)
exact <- list(thresh = 1e-15, maxit = 1e7)
tight <- glm.control(epsilon = 1e-14, maxit = 100)

fits <- list()
for (family in names(outcomes)) {
  y <- outcomes[[family]]
  keep <- function(name, lambda, coef) fits[[paste(family, name)]] <<- c(lambda, as.numeric(coef))
  net <- function(name, lambda, ..., rows = 1:n) {
    arguments <- list(x[rows, ], y[rows], family = family, lambda = lambda * 2^(6:0), ...)
    fit <- suppressWarnings(do.call(glmnet, c(arguments, exact)))
    keep(name, lambda, c(fit$a0[7], fit$beta[, 7]))
  }
  keep("glm", 0, coef(glm(y ~ x, family, control = tight)))
  keep("glm offset", 0, coef(glm(y ~ x + offset(log(exposure)), family, control = tight)))
  keep("glm weights", 0, coef(glm(y ~ x, family, weights = weight, control = tight)))
  by_source <- coef(glm(y ~ 0 + factor(source) + x, family, control = tight))
  keep("glm intercepts", 0, c(sum(by_source[1:3] * table(source)) / n, by_source[-(1:3)]))

  for (alpha in c(0, 0.4, 1)) {
    net(paste("plain", alpha), 0.05, alpha = alpha)
    net(paste("weights", alpha), 0.05, alpha = alpha, weights = weight)
    net(paste("factors", alpha), 0.05, alpha = alpha, penalty.factor = factors)
    net(paste("wide", alpha), 0.05, alpha = alpha, rows = few)
  }
  if (family == "gaussian") next

  grid <- glmnet(x, y, family = family)$lambda[1] * 1e-4^seq(0, 1, length.out = 100)
  cv <- do.call(cv.glmnet, c(list(x, y, family = family, lambda = grid, foldid = fold + 1), exact))
  net("cv", cv$lambda.min)
  net("cv_1se", cv$lambda.1se)

  # The scaled penalty, whose sigma is the null model's root mean squared residual.
  rate <- sqrt(2 * log(p) / n)
  sigma <- function(null) sqrt(mean(residuals(null, "response")^2))
  null <- glm(y ~ offset(log(exposure)), family, control = tight)
  net("scaled offset", rate * sigma(null), offset = log(exposure))

  # With an intercept for each source, the columns are scaled within the sources.
  within <- sqrt(colMeans(residuals(lm(x ~ factor(source)))^2))
  design <- cbind(model.matrix(~ factor(source))[, -1], sweep(x, 2, within, "/"))
  lambda <- rate * sigma(glm(y ~ factor(source), family, control = tight))
  arguments <- list(design, y, family = family, lambda = lambda * p / (p + 2), standardize = FALSE,
                    penalty.factor = rep(0:1, c(2, p)))
  b <- as.numeric(coef(do.call(glmnet, c(arguments, exact))))
  keep("scaled intercepts", lambda, c(b[1] + sum(b[2:3] * table(source)[2:3]) / n, b[-(1:3)] / within))
}

write.csv(data.frame(source, exposure, weight, fold, outcomes, x), "families_data.csv", row.names = FALSE)
write.csv(format(do.call(rbind, fits), digits = 12), "families_fits.csv", quote = FALSE)
