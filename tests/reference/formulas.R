# Draws formulas at random, and records what lm makes of each, for tests/data/test_against_lm.py.
# Run in this folder: Rscript formulas.R
library(splines)
set.seed(1)

draw <- function(n) data.frame(
  y = round(rnorm(n, 5), 3), a = round(rnorm(n), 3), b = round(rnorm(n), 3),
  z = round(runif(n, 1, 5), 3), k = sample(1:4, n, TRUE), x.1 = round(rexp(n), 3),
  u = runif(n) < 0.5, v = runif(n) < 0.4, soil = sample(c("clay", "loam", "sand"), n, TRUE),
  f = factor(sample(c("w", "e"), n, TRUE), c("w", "e")),
  o = factor(sample(c("lo", "mid", "hi"), n, TRUE), c("lo", "mid", "hi"), ordered = TRUE))
data <- draw(240)
new <- draw(20)
new$a[1:2] <- c(-4, 4.5)  # beyond the outer knots

# Each <name> in a rule is replaced by one of that name's rules, until none is left.
rules <- list(
  formula = c("<outcome> ~ <sum>"),
  outcome = c(rep("y", 8), "y - z", "y^2", "log(y) - log(z)", "y / k", "-y", "y + u", "I(y > 5)",
              "(y - z) * 2", "scale(y)", "y - mean(y)", "y * 2 - 1", "sqrt(y)", "y %% 2"),
  sum = c("<term>", "<term> + <term>", "<term> + <term>", "<term> + <term> + <term>",
          "<plain> * <plain> - <plain>", "1 + <term>", "<term> - 1 + 1", "(<small> + <small> + <small>)^2",
          "(<plain> + <plain> + <plain>)^3 - a:b", ". - <plain> + <term>", "-<plain> + <term>"),
  term = c("<variable>", "<variable>", "<variable>", "<variable>:<small>", "<variable> * <small>",
           "<small>/<variable>", "<variable> %in% <small>", "<plain>:<plain>:<plain>",
           "(<small> + <small>):<small>", "(<plain> + <plain>)/<plain>", "<plain> %in% (<plain> + <plain>)",
           "<plain> * <plain> %in% <plain>", "<plain>/<plain>/<plain>", "<plain>^2"),
  plain = c("a", "b", "z", "k", "x.1", "u", "v", "soil", "f", "o"),
  small = c("<plain>", "<plain>", "I(<logical>)", "I(<number>)"),
  variable = c("<plain>", "I(<number>)", "<call>", "I(<logical>)", "(<comparison>)", "<factor>",
               "<factor>", "<basis>"),
  number = c("<atom> + <atom>", "<atom> - <atom> * <atom>", "-<atom>^2", "<atom> / z", "2^-<atom>",
             "<atom> * k %% 3", "k %/% 2 + <atom>", "(<logical>) * <atom>", "(<logical>) + (<logical>)",
             "<call>", "-u", "u - v", "<atom> - mean(z)", "z^2^0.5"),
  atom = c("a", "b", "z", "k", "x.1", "u", "v", "a", "b", "<call>"),
  real = c("a", "b", "z", "x.1"),
  call = c("log(z)", "log(z, 2)", "log(z, base = 3)", "log(k + 1, z + 1)", "log10(z)", "log1p(x.1)",
           "exp(<real> / 4)", "sqrt(abs(<real>))", "pmax(<real>, <real>, 0)", "pmin(<real>, 1, <real>, k)",
           "ifelse(<logical>, <real>, 0)", "as.numeric(<factor>)", "as.numeric(o)", "as.numeric(<logical>)",
           "as.integer(z)", "round(<real>)", "floor(z)", "ceiling(<real>)", "sign(a)", "sin(pi * <real>)",
           "tanh(<real>)", "as.numeric(as.character(factor(k * 10)))", "log(<real> + 1)"),
  comparison = c("<real> > 1", "<real> <= <real> / 2 + 0.2", "k == 2", "k != 1", "soil == 'clay'",
                 "f != 'e'", "o > 'lo'", "o <= 'mid'", "'hi' > o", "k == '3'", "k >= 2L", "u == v"),
  logical = c("<comparison>", "<comparison> & <comparison>", "<comparison> | <comparison>", "!<comparison>",
              "u | v & <comparison>", "!u & v", "!u | <comparison>", "k %in% c(1, 3)", "!k %in% 2:3",
              "soil %in% c('loam', 'sand')", "xor(u, <comparison>)", "u & k - 1", "u == TRUE",
              "z > median(z)"),
  factor = c("factor(k)", "as.factor(k)", "factor(soil)", "factor(<logical>)", "ordered(k)",
             "factor(k, levels = c(3, 1, 4, 2))", "factor(k, labels = c('p', 'q', 'q', 'r'))",
             "factor(soil, c('sand', 'clay', 'loam'), ordered = TRUE)", "relevel(f, 'e')",
             "relevel(factor(k), ref = '3')", "relevel(factor(soil), 2)", "cut(z, 3)", "cut(k, 3)",
             "cut(<real>, c(-Inf, 1.5, Inf))", "cut(k, c(1, 2, 4), include.lowest = TRUE)",
             "cut(k, breaks = c(5, 0, 2), right = FALSE)", "cut(z, 1:5, labels = FALSE)",
             "cut(z, quantile(z, 0:2 / 2), include.lowest = TRUE)", "cut(z, seq(1, 5, by = 2))",
             "factor(ifelse(<logical>, 'yes', 'no'))", "factor(round(z / 2))"),
  basis = c("poly(<real>, 2)", "poly(k, 3)", "poly(k, 4)", "poly(<real>, degree = 2, raw = TRUE)",
            "bs(a, df = 4)", "bs(<real>, 5)", "bs(a, knots = c(0.5, -0.5))", "bs(z, knots = 3, degree = 1)",
            "bs(a, df = 4, degree = 2, Boundary.knots = c(-1, 1))", "bs(a, df = 5, intercept = TRUE)",
            "bs(a, knots = quantile(a, c(0.3, 0.6)))", "scale(<real>)", "scale(z, center = FALSE)",
            "scale(a, 1, 2)", "ifelse(<logical>, 'high', 'low')", "ifelse(u, soil, 'none')",
            "interaction(f, u)", "C(f, contr.sum)", "as.character(k)"))
expand <- function(text) {
  while ((at <- regexpr("<[a-z]+>", text)) > 0)
    regmatches(text, at) <- sample(rules[[gsub("[<>]", "", regmatches(text, at))]], 1)
  text
}

# Two sums with uneven weights stand for all the values.
digest <- function(values) signif(c(mean(values * sin(seq_along(values))), mean(values * cos(seq_along(values)^2))), 10)
answer <- function(text, is_first_set) tryCatch(suppressWarnings({
  if (is_first_set) data <- data[setdiff(names(data), later)]
  fit <- lm(as.formula(text), data)
  # Where columns are aliased, or cut() would find new breaks, R's prediction is not one to match.
  settled <- !anyNA(coef(fit)) && !grepl("cut\\([zk], (3|quantile)|as.numeric\\(.*(factor|ordered|interaction)", text)
  predicted <- if (settled) tryCatch(digest(predict(fit, new)), error = function(e) c(NA, NA)) else c(NA, NA)
  c(nobs(fit), digest(fitted(fit)), predicted)
}), error = function(e) rep(NA, 5))

formulas <- head(unique(replicate(1000, expand("<formula>"))), 800)

# A second set leans on what R users type less often. It has three more columns.
data$day <- as.Date("2020-01-01") + sample(0:900, nrow(data), TRUE)
new$day <- as.Date("2021-01-01") + sample(0:900, nrow(new), TRUE)
data$Wt..kg. <- round(rnorm(nrow(data)), 3)
new$Wt..kg. <- round(rnorm(nrow(new)), 3)
data$.z <- round(rnorm(nrow(data)), 3)
new$.z <- round(rnorm(nrow(new)), 3)
rules$sum <- c("<term> + <rare>", "<rare>", "<rare> * <plain>", "<rare> + # a comment, with a ' and a +\n <term>",
               "<rare> + <rare> # - a")
rules$rare <- c("I(<member>)", "I(<member>)", "ifelse(<member>, a, b)", "<crossed>", "as.numeric(<crossed>)",
                "splines::ns(<real>, 3)", "stats::poly(<real>, 2)", "base::log(z)", "splines::bs(a, df = 4)",
                "base::factor(k)", "as.numeric(day)", "I(as.integer(day) %% 7)", "poly(as.numeric(day), 2)",
                "Wt..kg.", ".z", "I(.z * Wt..kg.)", "exp(-.z)", "I(soil == '#')", "C(factor(k), contr.helmert(4))")
rules$member <- c("u %in% c(1)", "u %in% 0", "u %in% TRUE", "k %in% 2", "k %in% TRUE", "k %in% c(TRUE, 3)",
                  "soil %in% 'clay'", "f %in% 'e'", "u %in% 'TRUE'", "k %in% '2'", "(a > 0) %in% c(0, 2)",
                  "factor(u) %in% c(1, 'FALSE')", "o %in% c('lo', 2)", "!u %in% base::c(FALSE)")
rules$crossed <- c("interaction(<label>, <label>)", "interaction(<label>, <label>, drop = TRUE)",
                   "interaction(<label>, <label>, lex.order = TRUE)", "interaction(u, f, <label>, sep = '_')")
rules$label <- c("u", "soil", "f", "o", "k", "k > 2", "factor(k, levels = 5:1)")
formulas <- c(formulas, head(unique(replicate(400, expand("<formula>"))), 200))
later <- c("day", "Wt..kg.", ".z")
answers <- t(mapply(answer, formulas, rep(c(TRUE, FALSE), c(800, 200))))
colnames(answers) <- c("rows", "fitted1", "fitted2", "predicted1", "predicted2")
write.csv(data.frame(formula = formulas, answers), "formulas_answers.csv", row.names = FALSE, na = "")
write.csv(rbind(data, new), "formulas_data.csv", row.names = FALSE, quote = FALSE)
