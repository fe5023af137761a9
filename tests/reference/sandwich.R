# Writes R's sandwich standard errors, which tests/inference/test_source_tables.py compares with.
# Run in this folder, after families.R: Rscript sandwich.R   (Debian: apt-get install r-cran-sandwich)
suppressMessages(library(sandwich))
data <- read.csv("families_data.csv")
data$cluster <- (seq_len(nrow(data)) - 1) %/% 4
tight <- glm.control(epsilon = 1e-14, maxit = 100)

# vcovCL's hat blocks are symmetric only on rows scaled by the roots of the working weights.
cr2 <- function(fit) {
  root <- sqrt(fit$weights)
  working <- fit$linear.predictors + fit$residuals
  vcovCL(lm(I(root * working) ~ 0 + I(root * model.matrix(fit))), data$cluster, type = "HC2")
}

rows <- list()
for (family in c("gaussian", "binomial", "poisson")) {
  data$y <- data[[family]]
  plain <- glm(y ~ x1 + x3 + x8, family, data, control = tight)
  weighted <- glm(y ~ x1 + x3 + x8 + offset(log(exposure)), family, data, weight, control = tight)
  covariances <- list(
    plain = vcovHC(plain, type = "HC2"),
    clustered = cr2(plain),
    weighted = vcovHC(weighted, type = "HC2")
  )
  for (case in names(covariances)) {
    rows[[paste(family, case)]] <- data.frame(
      family, case,
      estimate = coef(if (case == "weighted") weighted else plain),
      std_error = sqrt(diag(covariances[[case]]))
    )
  }
}
write.csv(do.call(rbind, rows), "sandwich_answers.csv", row.names = FALSE)
