# Makes sample.csv, totals.csv and reference.json in this folder: Rscript reference.R (survey 4.1.1).
suppressMessages({library(survey); library(jsonlite)})
options(survey.replicates.mse = TRUE)
set.seed(1)

# Six strata of four PSUs, each with three households of two people. `pair` splits the strata for BRR.
d <- expand.grid(person = 1:2, home = 1:3, psu = 1:4, stratum = 1:6)[, 4:1]
n <- nrow(d)
cluster <- (d$stratum - 1) * 4 + d$psu
d$household <- (cluster - 1) * 3 + d$home
d$pair <- (cluster + 1) %/% 2
d$cluster <- cluster
d$N <- c(10, 14, 20, 25, 40, 60)[d$stratum]
d$M <- 6 + cluster %% 5
d$w <- round(d$N / 4 * d$M / 3 * runif(n / 2, 0.8, 1.25)[d$household], 3)
d$sex <- sample(c("f", "m"), n, TRUE)
d$age <- sample(c("mid", "old", "young"), n, TRUE)
d$area <- sample(c("north", "south"), n, TRUE)
d$x <- round(rgamma(n, 4, 0.4), 1)
d$y <- round(20 + 2 * d$x + 5 * (d$sex == "m") + rnorm(24, 0, 3)[cluster] + rnorm(n, 0, 5), 1)
d$event <- rbinom(n, 1, plogis(-2 + 0.15 * d$x + (d$age == "old")))
d$visits <- rpois(n, exp(0.05 * d$x + 0.4 * (d$sex == "f")))
d$exposure <- round(rnorm(n, 0, 0.3), 2)
# Successive-difference factors lie in 0.29..1.71; the noise makes some weights negative, as the ACS's are.
signs <- 2 * hadamard(7) - 1
for (r in 1:8) d[[paste0("w", r)]] <-
  round(d$w * (1 + 2^-1.5 * (signs[1:n %% 7 + 2, r] - signs[(1:n + 1) %% 7 + 2, r]) + rnorm(n, 0, 0.2)), 2)
write.csv(d, "sample.csv", row.names = FALSE, quote = FALSE)

totals <- data.frame(variable = c("sex", "sex", "age", "age", "age", "x"),
                     level = c("f", "m", "mid", "old", "young", ""),
                     total = c(1450, 1350, 1000, 850, 950, 28500))
write.csv(totals, "totals.csv", row.names = FALSE, quote = FALSE)
known <- c(2800, 1350, 850, 950, 28500)
model <- ~ sex + age + x
by_sex <- data.frame(sex = c("f", "m"), Freq = c(1450, 1350))
by_age <- data.frame(age = c("mid", "old", "young"), Freq = c(1000, 850, 950))

one <- svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~N, nest = TRUE, data = d)
two <- svydesign(~ cluster + household, strata = ~stratum, weights = ~w, fpc = ~ N + M, data = d)
plain <- svydesign(~cluster, weights = ~w, data = d)
paired <- svydesign(~cluster, strata = ~pair, weights = ~w, data = d)
jkn <- as.svrepdesign(one, "JKn", compress = FALSE)
supplied <- function(...) suppressWarnings(svrepdesign(data = d, weights = ~w, repweights = "w[0-9]", ...))
sdr <- supplied(type = "successive-difference")
fit <- function(design, ...) calibrate(design, model, known, epsilon = 1e-12, maxit = 200, compress = FALSE, ...)
set.seed(2)

designs <- list(
  uncalibrated = one,
  linear = fit(one),
  raking = fit(one, calfun = "raking"),
  logit = fit(one, calfun = "logit", bounds = c(0.7, 1.5)),
  truncated = fit(one, bounds = c(0.83, 1.2)),
  bounded_raking = fit(one, calfun = "raking", bounds = c(0.83, 1.2)),
  two_stage = fit(two),
  households = fit(two, aggregate.stage = 2),
  raked_households = fit(two, calfun = "raking", aggregate.stage = 2),
  ratio_model = calibrate(one, ~ x - 1, 28500, variance = 1),
  post_strata = postStratify(one, ~age, by_age),
  jkn = jkn,
  jk1 = as.svrepdesign(plain, "JK1"),
  jkn_linear = fit(jkn),
  jkn_raking = fit(jkn, calfun = "raking"),
  jkn_logit = fit(jkn, calfun = "logit", bounds = c(0.4, 2.5)),
  jkn_households = fit(jkn, aggregate.index = ~household),
  jkn_post_strata = postStratify(jkn, ~age, by_age),
  jkn_rake = rake(jkn, list(~sex, ~age), list(by_sex, by_age), control = list(maxit = 200, epsilon = 1e-13)),
  sdr = sdr,
  sdr_linear = fit(sdr, bounds = c(-99, 99)),  # without bounds, R takes square roots of the weights
  supplied_jk1 = supplied(type = "JK1", scale = 7 / 8),
  supplied_brr = supplied(type = "BRR"),
  supplied_fay = supplied(type = "Fay", rho = 0.3),
  supplied_bootstrap = supplied(type = "bootstrap"),
  supplied_scales = supplied(type = "other", scale = 1, rscales = (1:8) / 10),
  # A nonlinear statistic depends on the Hadamard matrix or the draws, so these three agree only closely.
  brr = as.svrepdesign(paired, "BRR"),
  fay = as.svrepdesign(paired, "Fay", fay.rho = 0.5),
  bootstrap = as.svrepdesign(paired, "subbootstrap", replicates = 2000)
)

pair <- function(result) list(estimate = I(unname(coef(result))), se = I(as.vector(unlist(SE(result)))))
tight <- glm.control(epsilon = 1e-14, maxit = 100)
regression <- function(formula, design, family) {
  fitted <- svyglm(formula, design, family = family, control = tight)
  c(pair(fitted), df = fitted$df.residual)
}
results <- lapply(designs, function(design) list(
  df = degf(design),
  weights = unname(head(weights(design, "sampling"), 8)),
  total = pair(svytotal(~y, design)),
  mean = pair(svymean(~y, design)),
  ratio = pair(svyratio(~y, ~x, design)),
  by_area = pair(svyby(~y, ~area, design, svymean))
))
for (name in c("uncalibrated", "linear", "raking", "jkn", "jkn_linear")) results[[name]]$models <- list(
  linear = regression(y ~ x + age, designs[[name]], gaussian()),
  logistic = regression(event ~ x + age, designs[[name]], quasibinomial()),
  poisson = regression(visits ~ x + age, designs[[name]], quasipoisson()),
  north = regression(event ~ x + age, subset(designs[[name]], area == "north"), quasibinomial())
)
results$uncalibrated$models$offset <- regression(visits ~ x + offset(exposure), one, quasipoisson())
results$uncalibrated$models$interaction <- regression(y ~ x + sex + x:sex, one, gaussian())
results$uncalibrated$models$no_intercept <- regression(y ~ age + x - 1, one, gaussian())
for (name in c("uncalibrated", "linear", "jkn"))
  results[[name]]$median <- pair(svyquantile(~y, designs[[name]], 0.5))

# Stratum 1 cut to one PSU.
lonely <- svydesign(~cluster, strata = ~stratum, weights = ~w, data = d[d$cluster > 3, ])
for (rule in c("certainty", "average")) {
  options(survey.lonely.psu = rule)
  results[[paste0("lonely_", rule)]] <- list(mean = pair(svymean(~y, as.svrepdesign(lonely, "JKn"))))
}

lines <- sapply(names(results), function(name)
  paste0('"', name, '": ', toJSON(results[[name]], digits = I(13), auto_unbox = TRUE)))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "reference.json")
