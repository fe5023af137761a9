# Writes metafor's meta-analyses of the heart data, which tests/inference/test_meta.py compares with.
# Run in this folder: Rscript metafor.R   (Debian: apt-get install r-cran-metafor r-cran-sandwich)
suppressMessages({library(metafor); library(sandwich)})
heart <- read.csv("../../drol_stats/datasets/data/heart.csv.gz")
heart <- na.omit(heart[c("source", "y", "age", "thalach", "oldpeak")])

rows <- list()
for (family in c("gaussian", "binomial")) {
  fits <- lapply(split(heart, heart$source), function(own) {
    formula <- if (family == "gaussian") y ~ age + thalach + oldpeak else y ~ age + thalach
    glm(formula, family, own, control = glm.control(epsilon = 1e-14, maxit = 100))
  })
  for (term in names(coef(fits[[1]]))[-1]) {
    yi <- sapply(fits, function(fit) coef(fit)[term])
    vi <- sapply(fits, function(fit) vcovHC(fit, type = "HC2")[term, term])
    fixed <- rma(yi, vi, weights = sapply(fits, nobs), method = "EE")
    random <- rma(yi, vi, method = "DL")
    # The upper end of a two-sided 60% interval is a one-sided 80% limit.
    limit <- confint(random, level = 60, control = list(tol = 1e-14))$random["tau^2", "ci.ub"]
    mean <- rma(yi, vi, tau2 = limit)
    half <- qt(0.975, mean$k - 2) * sqrt(limit + mean$se^2)
    rows[[paste(family, term)]] <- data.frame(
      family, term,
      average = coef(fixed), std_error = fixed$se, tau = sqrt(random$tau2),
      heterogeneity_p = random$QEp, new_lower = coef(mean) - half, new_upper = coef(mean) + half
    )
  }
}
write.csv(do.call(rbind, rows), "metafor_answers.csv", row.names = FALSE)
