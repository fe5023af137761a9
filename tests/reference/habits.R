# Writes habits_data.csv and habits_answers.csv: weights, offsets and natural splines in R.
# Run from this folder: Rscript habits.R
library(splines)
library(glmnet)
library(sandwich)
set.seed(1)
n <- 60
d <- data.frame(a = round(rnorm(n), 3), b = round(runif(n, 1, 5), 3), o = round(runif(n, 1, 3), 3),
                f = sample(c("p", "q", "r"), n, TRUE), w = round(rexp(n) + 0.1, 3), id = rep(1:15, 4))
d$y <- round(d$a + sin(d$b) + log(d$o) + (d$f == "q") + rnorm(n), 3)
d$z <- as.numeric(d$a + rnorm(n) > 0)
write.csv(d, "habits_data.csv", row.names = FALSE)
new <- data.frame(a = c(-6, 0, 0.3, 7), b = c(-2, 1.5, 4, 11), o = 1:4, f = c("p", "q", "r", "q"))

answers <- NULL
keep <- function(name, values) answers <<- rbind(answers, data.frame(name, value = signif(as.numeric(values), 12)))
for (text in c("y ~ a + offset(log(o))", "y ~ a * f + offset(o) + offset(-2 * b)", "y ~ ns(b, 3)",
               "y ~ ns(b)", "y ~ ns(b, df = 4) + ns(a, knots = c(0.5, -0.5))", "y ~ ns(b, 2) * f",
               "y ~ ns(b, df = 3, Boundary.knots = c(2, 4)) + offset(o)")) {
  fit <- lm(as.formula(text), d, weights = w)
  keep(paste("coef", text), coef(fit))
  keep(paste("predict", text), predict(fit, new))
  keep(paste("residuals", text), residuals(fit)[1:5])
}
keep("HC2", sqrt(diag(vcovHC(lm(y ~ a + b, d, weights = w), "HC2"))))
root <- sqrt(d$w)  # vcovCL's hat blocks are symmetric only on rows scaled by the weights' roots
scaled <- lm(I(root * y) ~ 0 + root + I(root * a) + I(root * b), d)
keep("CR2", sqrt(diag(vcovCL(scaled, d$id, type = "HC2"))))
x <- as.matrix(d[c("a", "b", "o")])
for (alpha in c(0, 0.5, 1))
  keep(paste("glmnet", alpha), coef(glmnet(x, d$y, weights = d$w, alpha = alpha, lambda = 0.1, thresh = 1e-20)))
share <- d$w / ave(d$w, d$z)
keep("glm", coef(glm(z ~ a + b + o, quasibinomial, d, weights = share, control = list(epsilon = 1e-14))))
keep("lognet", coef(glmnet(x, d$z, "binomial", weights = share, lambda = 0.03, thresh = 1e-20)))
write.csv(answers, "habits_answers.csv", row.names = FALSE)
