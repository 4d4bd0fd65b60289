# Writes r_sample.csv, a synthetic three-stage sample, and r_cases.json, R survey 4.1's answers for it.
# Run in this folder: Rscript r_cases.R
suppressMessages(library(survey))
set.seed(1)
d <- NULL
for (h in 1:5) for (i in 1:(3 + h %% 3)) {
  ssus <- sample(2:3, 1); N2 <- ssus + sample(0:6, 1); effect <- rnorm(1); p <- round(runif(1, .1, .7), 3)
  for (j in 1:ssus) {
    rows <- sample(2:5, 1)
    d <- rbind(d, data.frame(stratum = LETTERS[h], psu = i, ssu = j, row = 1:rows, N1 = 8 + 2 * h,
                             f1 = (3 + h %% 3) / (8 + 2 * h), N2, N3 = rows + sample(0:9, 1), p, effect = effect + h))
  }
}
n <- nrow(d)
d <- within(d, {
  x <- round(rgamma(n, 4) + 1, 2); y <- round(10 + 2 * x + 2 * effect + rnorm(n, sd = 2), 2); effect <- NULL
  w <- round(runif(n, 5, 40), 2); w0 <- ifelse(runif(n) < .1 | (stratum == "B" & psu == 1), 0, w)
  gappy <- ifelse(runif(n) < .1 | (stratum == "C" & psu == 2), NA, y)
  sex <- sample(c("f", "m"), n, TRUE); answer <- sample(c("maybe", "no", "yes"), n, TRUE, c(.15, .35, .5))
  region <- ifelse(stratum %in% c("A", "B") & psu < 4, "north", sample(c("east", "west"), n, TRUE))
  Nrows <- 400 + 100 * as.integer(factor(stratum)); prow <- round(x / 15, 4)
  Xh <- round(Nrows * (4.5 + as.integer(factor(stratum)) / 5))
  # In `thin`, one PSU is a stratum of its own, which `Ncertain` makes a certainty PSU.
  thin <- ifelse(stratum == "E" & psu == 1, "F", stratum); Ncertain <- ifelse(thin == "F", 1, N1)
})
write.csv(d, "r_sample.csv", row.names = FALSE, quote = FALSE, na = "")

design <- function(ids, ...) svydesign(ids = ids, data = d, nest = TRUE, ...)
designs <- list(
  "--weights w" = design(~1, weights = ~w),
  "--strata stratum --fpc Nrows" = design(~1, strata = ~stratum, fpc = ~Nrows),
  "--strata stratum --clusters psu --weights w" = design(~psu, strata = ~stratum, weights = ~w),
  "--strata stratum --clusters psu --fpc f1" = design(~psu, strata = ~stratum, fpc = ~f1),
  "--strata stratum --clusters psu --weights w0 --fpc N1" = design(~psu, strata = ~stratum, weights = ~w0, fpc = ~N1),
  "--strata stratum --clusters psu,ssu --fpc N1,N2" = design(~psu + ssu, strata = ~stratum, fpc = ~N1 + N2),
  "--strata stratum --clusters psu,ssu --fpc N1,N2,N3" = design(~psu + ssu + row, strata = ~stratum, fpc = ~N1 + N2 + N3),
  "--strata thin --clusters psu,ssu --fpc Ncertain,N2" = design(~psu + ssu, strata = ~thin, fpc = ~Ncertain + N2),
  "--strata stratum --clusters psu --probabilities p" = design(~psu, strata = ~stratum, fpc = ~p, pps = "brewer"),
  "--strata stratum --clusters psu --probabilities p --design srswr" = design(~psu, strata = ~stratum, probs = ~p),
  "--strata stratum --clusters psu,ssu --weights w --fpc N1,N2 --ultimate-cluster" =
    design(~psu, strata = ~stratum, weights = ~w)
)

cases <- list()
add <- function(options, args, expect) cases[[length(cases) + 1]] <<- list(args = paste(options, args), expect = expect)
record <- function(fit, df, ...) {
  estimate <- unname(coef(fit)[1]); se <- as.vector(SE(fit))[1]; half <- qt(.975, df) * se
  list(estimate = estimate, se = se, ci_low = estimate - half, ci_high = estimate + half, df = df, ...)
}
with_deff <- function(f, des, ..., deff = TRUE) {
  fit <- f(..., design = des, deff = deff)
  list(record(fit, degf(des), n = sum(weights(des) != 0), deff = as.vector(deff(fit))[1]))
}
each <- function(des, column, f) {
  do.call(c, lapply(sort(unique(d[[column]])), function(label) {
    lapply(f(des[des$variables[[column]] == label, ]), function(r) c(setNames(list(label), column), r))
  }))
}

for (options in names(designs)) {
  des <- designs[[options]]
  add(options, "--y y --by region", each(des, "region", function(s) with_deff(svymean, s, ~y)))
  add(options, "--y y --by region --stat total", each(des, "region", function(s) with_deff(svytotal, s, ~y)))
  add(options, "--y y --x x --by region --stat ratio", each(des, "region", function(s) with_deff(svyratio, s, ~y, ~x)))
  add(options, "--y gappy --by region --missing domain",
      each(subset(des, !is.na(gappy)), "region", function(s) with_deff(svymean, s, ~ifelse(is.na(gappy), 0, gappy))))
}

woodruff <- function(des, q, alpha = .05) lapply(q, function(q) {
  fit <- unname(svyquantile(~y, des, q, alpha = alpha)$y[1, ])
  list(q = q, estimate = fit[1], ci_low = fit[2], ci_high = fit[3], se = fit[4])
})
shares <- function(des, method) lapply(c("maybe", "no", "yes"), function(category) {
  fit <- svyciprop(~chosen, update(des, chosen = as.numeric(answer == category)), method = method)
  list(category = category, estimate = as.vector(fit), se = as.vector(SE(fit)),
       ci_low = confint(fit)[1], ci_high = confint(fit)[2])
})
for (options in names(designs)[c(2, 7)]) {
  des <- designs[[options]]
  add(options, "--y y,x", c(with_deff(svymean, des, ~y), with_deff(svymean, des, ~x)))
  add(options, "--y y --deff with-replacement", with_deff(svymean, des, ~y, deff = "replace"))
  add(options, "--y y --by region --df inf", each(des, "region", function(s) list(record(svymean(~y, s), Inf)[1:4])))
  add(options, "--y y --by region --df design", each(des, "region", function(s) list(record(svymean(~y, s), degf(des)))))
  add(options, "--y y --stat quantile --q 0.23,0.5,0.81 --level 0.9", woodruff(des, c(.23, .5, .81), .1))
  add(options, "--y y --stat quantile --by region", each(des, "region", function(s) woodruff(s, .5)))
  add(options, "--y answer --stat proportion --by region", each(des, "region", function(s) shares(s, "beta")))
  add(options, "--y answer --stat proportion --interval logit", shares(des, "xlogit"))
  add(options, "--y sex --stat count",
      lapply(c("f", "m"), function(s) record(svytotal(~as.numeric(sex == s), des), degf(des), category = s)))
  test <- svyttest(y ~ sex, des)
  add(options, "--y y --by sex --difference", list(list(
    sex = "m", reference = "f", estimate = unname(test$estimate), statistic = unname(test$statistic),
    df = unname(test$parameter), p = unname(test$p.value))))
  totals <- svyby(~y, ~region, des, svytotal, covmat = TRUE)
  add(options, "--y y --by region --stat total --reference north",
      lapply(list(c(1, -1, 0), c(0, -1, 1)), function(k) record(svycontrast(totals, k), degf(des) - 1)))
}

options <- "--strata thin --clusters psu --weights w --fpc N1"
des <- design(~psu, strata = ~thin, weights = ~w, fpc = ~N1)
for (rule in c("certainty", "adjust", "average")) {  # for a mean, 4.1 and 4.5 agree on "adjust"
  options(survey.lonely.psu = rule)
  add(options, paste("--y y --by region --lonely", rule), each(des, "region", function(s) with_deff(svymean, s, ~y)))
}
options(survey.lonely.psu = "fail")

des <- svydesign(ids = ~1, probs = ~prow, pps = poisson_sampling(d$prow), data = d)
add("--design poisson --probabilities prow", "--y y --stat total", list(record(svytotal(~y, des), n - 1)))
add("--design poisson --probabilities prow", "--y y", list(record(svymean(~y, des), n - 1)))

options <- names(designs)[2]
des <- designs[[options]]
X <- tapply(d$Xh, d$stratum, mean); N <- tapply(d$Nrows, d$stratum, mean)
predicted <- function(fit) list(list(estimate = as.vector(fit$total), se = as.vector(fit$se)))
known <- "--y y --x x --x-total Xh --g-weights --stat total --estimator"
add(options, paste(known, "ratio-combined"), predicted(predict(svyratio(~y, ~x, des), sum(X))))
add(options, paste(known, "ratio-separate"), predicted(predict(svyratio(~y, ~x, des, separate = TRUE), as.list(X))))
fit <- svytotal(~y, calibrate(des, ~0 + stratum + stratum:x, unname(c(N, X))))
add(options, paste(known, "regression-separate"), list(record(fit, 1)[1:2]))

lines <- sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(13))
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "r_cases.json")
