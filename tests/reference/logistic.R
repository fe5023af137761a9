# Writes logistic_data.csv and logistic_fits.csv. Run it from this folder: Rscript logistic.R
library(glmnet)
set.seed(1)
n <- 360
x <- round(matrix(rnorm(n * 6), n) %*% diag(c(1, 3, 0.2, 1, 1, 1)), 3)
colnames(x) <- paste0("x", 1:6)
source <- rep(c("a", "b", "c"), c(150, 120, 90))
link <- c(a = -0.5, b = 0.5, c = 1)[source] + x[, 1] - 0.3 * x[, 2] + 3 * (source == "c") * x[, 4]
data <- data.frame(source, y = rbinom(n, 1, plogis(link)), x, w = round(runif(n, 0.5, 2), 2))
write.csv(data, "logistic_data.csv", row.names = FALSE)

exact <- glm.control(epsilon = 1e-14, maxit = 100)
ml <- function(rows, w, columns = 1:6, offset = rep(0, sum(rows))) {
  design <- cbind(1, x[rows, columns, drop = FALSE])
  glm.fit(design, data$y[rows], w, offset = offset, family = quasibinomial(), control = exact)
}
lasso <- function(rows, w, free = integer(0), offset = rep(0, sum(rows))) {
  residuals <- data$y[rows] - ml(rows, w, free, offset)$fitted.values
  kish <- sum(w)^2 / sum(w^2)
  lambda <- sqrt(2 * weighted.mean(residuals^2, w) * log(6) / kish) * (6 - length(free)) / 6
  fit <- glmnet(x[rows, ], data$y[rows], "binomial", weights = w, offset = offset, thresh = 1e-16,
                lambda = lambda * c(4, 2, 1), penalty.factor = 1 - (1:6 %in% free))
  as.numeric(coef(fit)[, 3])
}

pooled <- coef(glm(data$y ~ 0 + source + x, binomial, control = exact))[-(1:3)]
fits <- NULL
for (s in c("a", "b", "c")) {
  rows <- source == s
  ones <- rep(1, sum(rows))
  each <- list(
    glm = ml(rows, ones)$coefficients,
    weighted_glm = ml(rows, data$w[rows])$coefficients,
    glmnet = lasso(rows, ones),
    weighted_glmnet = lasso(rows, data$w[rows]),
    free_glmnet = lasso(rows, ones, free = 5),
    borrowed = c(0, pooled) + lasso(rows, ones, offset = drop(x[rows, ] %*% pooled))
  )
  for (case in names(each)) {
    fits <- rbind(fits, data.frame(case, source = s, term = 0:6, coef = unname(each[[case]])))
  }
}
write.csv(fits, "logistic_fits.csv", row.names = FALSE)
