# Writes R's sandwich standard errors, which tests/results/test_source_tables.py compares with.
# Run in this folder, after families.R: Rscript sandwich.R   (Debian: apt-get install r-cran-sandwich)
suppressMessages(library(sandwich))
data <- read.csv("families_data.csv")
data$cluster <- (seq_len(nrow(data)) - 1) %/% 4
tight <- glm.control(epsilon = 1e-14, maxit = 100)

rows <- list()
for (family in c("gaussian", "binomial", "poisson")) {
  data$y <- data[[family]]
  plain <- glm(y ~ x1 + x3 + x8, family, data, control = tight)
  weighted <- glm(y ~ x1 + x3 + x8 + offset(log(exposure)), family, data, weight, control = tight)
  covariances <- list(
    plain = sandwich(plain),
    clustered = vcovCL(plain, cluster = data$cluster, type = "HC0"),
    weighted = sandwich(weighted)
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
