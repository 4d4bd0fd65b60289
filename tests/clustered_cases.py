"""A small unbalanced sample with two covariates, and R's results for it (lme4 1.1-31, lmerTest, clubSandwich).

size <- c(1, 2, 9, 4, 15, 3, 7, 6); g <- rep(1:8, size); i <- seq_along(g)
d <- data.frame(g, a = sin(i) + g / 5, b = cos(g^2))
d$y <- 10 + d$a - 2 * d$b + 1.5 * sin(5 * g) + 2 * cos(i^2)
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
for (f in c(y ~ a + b + (1 | g), y ~ (1 | g))) for (reml in c(TRUE, FALSE)) {
  m <- lmer(f, d, REML = reml, control = control)
  print(list(coef(summary(m)), as.data.frame(VarCorr(m))$vcov, logLik(m), ranova(m)$LRT,
             coef_test(m, "CR2"), coef_test(m, "CR0")$SE))
}
"""

import numpy as np

SIZE = np.array([1, 2, 9, 4, 15, 3, 7, 6])
CLUSTER = np.repeat(np.arange(8), SIZE)
_g, _i = CLUSTER + 1, np.arange(1, len(CLUSTER) + 1)
X = np.column_stack([np.sin(_i) + _g / 5, np.cos(_g**2)])
Y = 10 + X[:, 0] - 2 * X[:, 1] + 1.5 * np.sin(5 * _g) + 2 * np.cos(_i**2)

# By (number of covariates, REML).
R = {
    (2, True): {
        "coefficients": [10.3162182, 0.9489047626, -2.58543476],
        "se": [0.5914047565, 0.303464555, 0.6766913592],
        "satterthwaite_df": [8.850514875, 43.05497853, 3.744918211],
        "variances": [1.285818519, 1.940550397],
        "log_likelihood": -86.05226515,
        "likelihood_ratio": 3.36543926,
        "cr2_se": [0.4350220068, 0.1254732932, 0.6499415406],
        "cr2_df": [4.321344197, 3.293087232, 3.321846461],
        "cr0_se": [0.3737616538, 0.1092868654, 0.550238628],
    },
    (2, False): {
        "coefficients": [10.40494436, 0.9339145714, -2.633219766],
        "se": [0.4957548197, 0.2962833949, 0.5071463499],
        "satterthwaite_df": [8.781266796, 46.74811129, 2.78729366],
        "variances": [0.5845023093, 1.963182104],
        "log_likelihood": -86.19379559,
        "likelihood_ratio": 0.7103095947,
        "cr2_se": [0.4041150092, 0.1450512024, 0.5696628439],
        "cr2_df": [3.638207881, 3.417249912, 3.05869533],
        "cr0_se": [0.3414663552, 0.1232596866, 0.4801951346],
    },
    (0, True): {
        "coefficients": [11.49043249],
        "se": 0.8003698519,
        "satterthwaite_df": 7.227084622,
        "variances": [4.452833893, 2.317184124],
        "log_likelihood": -94.3542353,
        "likelihood_ratio": 34.71606936,
        "cr2_se": 0.8017409443,
        "cr2_df": 6.90633095,
        "cr0_se": 0.7480340257,
    },
    (0, False): {
        "coefficients": [11.49654836],
        "se": 0.7503003694,
        "satterthwaite_df": 8.276827731,
        "variances": [3.840625736, 2.314451341],
        "log_likelihood": -95.01746242,
        "likelihood_ratio": 33.30203222,
        "cr2_se": 0.8045442146,
        "cr2_df": 6.884073074,
        "cr0_se": 0.7503003683,
    },
}


def dense_covariance(var_between, var_within, cluster=CLUSTER):
    return var_between * (cluster[:, None] == cluster) + var_within * np.eye(len(cluster))


def dense_deviance(size, mean, within, ratio):
    """Minus twice the profile restricted likelihood of a mean, up to a constant, for a vector of ratios."""
    weight = size / (1 + size * ratio[:, None])
    centre = (weight * mean).sum(1, keepdims=True) / weight.sum(1, keepdims=True)
    squares = within + (weight * (mean - centre) ** 2).sum(1)
    return (size.sum() - 1) * np.log(squares) + np.log1p(size * ratio[:, None]).sum(1) + np.log(weight.sum(1))
