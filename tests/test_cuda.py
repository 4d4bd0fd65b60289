"""Every public array function lowers for CUDA in float32, with no host callback and no rounded matrix product."""

import re
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsurvey import allocation, bayes, designs, estimators
from jaxsurvey.core import Groups
from jaxsurvey.estimators import experiment, fine, multilevel
from support import assert_lowers_for_cuda

ROW = np.arange(48)
STRATUM, CLUSTER, SIZE, THREE = ROW // 12, ROW // 3, 1.0 + ROW % 5, np.array([20.0, 30, 50])
COLUMNS = {"y": 3 + np.cos(ROW), "x": SIZE, "z": np.sin(ROW), "interviewer": ROW % 3, "arm": ROW // 3 % 2}
STRATA, CLUSTERS = Groups.of_codes(STRATUM, 4), Groups.of_codes(CLUSTER, 16)
LONELY = designs.observed_sample(COLUMNS, strata=ROW, fpc=[np.full(48, 9)])
PLAN, PRIOR, COSTS = designs.experiment.completely_randomised(2), bayes.HBPrior(1.0), allocation.Costs(500.0, 9.0, 1.0)
CHAINS = {"chains": 2, "warmup": 10, "draws": 10}


class Given(NamedTuple):
    """The traced arguments."""

    key: Any = jax.random.key(0)
    frame: Any = COLUMNS
    y: Any = COLUMNS["y"]
    x: Any = np.stack([SIZE, COLUMNS["z"]], 1)
    three: Any = THREE
    share: Any = 0.1
    design: Any = designs.stratified(STRATUM, 6)
    lonely: Any = LONELY
    sample: Any = designs.observed_sample(
        COLUMNS, strata=STRATUM, fpc=[np.full(48, 100)], totals={"x": np.full(4, 300.0), "z": np.zeros(4)}
    )


def drawn(design, a):
    return design(a.key, a.frame), design.inclusion_probabilities(), design.true_variance(a.y)


def summary(a):
    return multilevel.summarise(a.y, CLUSTERS, a.x)


def arms(a):
    return experiment.arm_means(a.sample, PLAN)


def pairs(a):
    return designs.observed_sample(a.frame, a.y, strata=ROW // 2)


def mean(weight, y):
    return jnp.sum(weight * y) / weight.sum()


def density(model, arguments, a):
    """A model's log density and its gradient, at a draw from the prior."""
    from numpyro import handlers
    from numpyro.infer import init_to_uniform
    from numpyro.infer.util import log_density

    sites = handlers.trace(handlers.substitute(handlers.seed(model, a.key), substitute_fn=init_to_uniform))
    sites = sites.get_trace(*arguments)
    point = {name: s["value"] for name, s in sites.items() if s["type"] == "sample" and not s["is_observed"]}
    return jax.value_and_grad(lambda point: log_density(model, arguments, {}, point)[0])(point)


def solved(solver, a):
    """By the closed form, the dual and the general method."""
    several = allocation.Stratified(a.three, jnp.stack([a.three, 1 / a.three]))
    general = partial(allocation.multistage_variance, components=a.three)
    return [
        solver(criterion, 40.0, lower=[2, 2, 2])
        for criterion in (allocation.Stratified(a.three, a.three), several, general)
    ]


# By module, the names that are called alike, and a call of the function f on the arguments a.
CALLS = {
    "designs": {
        "simple_random": lambda f, a: [drawn(f(48, 6, replace=replace), a) for replace in (False, True)],
        "stratified": lambda f, a: [
            f(np.arange(400) // 200, 70, exact=exact)(a.key, {"y": jnp.resize(a.y, 400)}) for exact in (False, True)
        ],
        "systematic": lambda f, a: drawn(f(48, 6), a),
        "poisson": lambda f, a: drawn(f(SIZE, 6), a),
        "pps": lambda f, a: [drawn(f(SIZE, 6, systematic=systematic), a) for systematic in (False, True)],
        "multistage": lambda f, a: drawn(f(CLUSTER, 2, 2, strata=STRATUM), a),
        "observed_sample": lambda f, a: f(a.frame, a.y, strata=STRATUM, clusters=CLUSTER),
        "srs_variance": lambda f, a: f(a.three, 5, a.three),
        "assign_interviewers": lambda f, a: f(a.key, a.sample, 3),
        "interpenetrated": lambda f, a: f(designs.stratified(STRATUM, 6), 3)(a.key, a.frame),
        "interpenetrated_variance interviewer_estimator_variances": lambda f, a: f(
            a.three, a.three / 2, a.three, 5, a.share
        ),
    },
    "designs.experiment": {
        "completely_randomised": lambda f, a: f(2)(a.key, a.sample),
        "randomised_blocks": lambda f, a: f(2, "strata")(a.key, a.sample),
        "latin_square": lambda f, a: f(a.key, STRATA, 3),
        "variance_components": lambda f, a: f(a.design, a.y, estimator="greg", x=a.x).arm_terms(a.three),
        "blocking_gain": lambda f, a: f(a.design, a.y, a.three, block="strata"),
        "wald_power": lambda f, a: f(a.three, a.three),
        "detectable_effect": lambda f, a: f(a.three),
    },
    "populations": {
        "linear_population random_curve_means": lambda f, a: f(a.key, a.y),
        "curve_population": lambda f, a: f(a.key, a.y, STRATUM),
        "lundquist_population": lambda f, a: [f(a.key, law, sizes=(20, 30)) for law in ("normal", "gamma")],
        "error_variances": lambda f, a: f(a.share, a.share, a.three),
        "measurement_error": lambda f, a: f(a.key, a.sample, interviewers=3, var_interviewer=a.share),
        "nonresponse": lambda f, a: f(a.key, a.sample, rate=a.share),
        "treatment_response": lambda f, a: f(
            a.key, a.sample, effects=a.three, error_sd=a.share, interviewer_sd=a.three
        ),
    },
    "populations.clustered": {
        "uniform_sizes": lambda f, a: f(a.key, 5, 2, 9),
        "normal_summary": lambda f, a: f(a.key, a.three, a.share),
        "normal_rows lognormal_rows": lambda f, a: f(a.key, a.three, a.share, width=50),
        "lognormal_moments": lambda f, a: f(a.share),
    },
    "estimators": {
        "hajek horvitz_thompson ratio_combined ratio_separate regression_combined regression_separate quantile "
        "calibrated glm_coefficients": lambda f, a: f(a.sample),
        "total_variance ultimate_cluster_variance": lambda f, a: f(a.y, a.sample),
        "linearise": lambda f, a: f(a.sample, mean),
        "gini": lambda f, a: f(a.sample.weight, a.y),
        "find_root": lambda f, a: jax.jacrev(lambda three: f(lambda t: t**3 - three, three))(a.three),
        "calibrate": lambda f, a: jax.grad(lambda w: f(w, a.x, a.three[:2], method="logit", bounds=(0.5, 2)).g[0])(a.y),
        "calibrated_variance": lambda f, a: f(estimators.calibrate(a.y, a.x, a.three[:2]), exact=True)(a.y, a.sample),
        "fit_glm": lambda f, a: jax.grad(lambda w: f(w, a.x, a.y, family="poisson").coefficients[0])(a.y),
        "jackknife brr": lambda f, a: f(pairs(a)).weights(a.y, 1),
        "bootstrap": lambda f, a: f(a.key, a.sample).weights(a.y, 1),
        "supplied_weights": lambda f, a: f(a.x.T, 0.5).weights(a.y, 1),
        "replicate": lambda f, a: f(partial(mean, y=a.y), a.sample.weight, estimators.jackknife(a.sample)),
        "replicated": lambda f, a: f(a.key, a.sample, method="bootstrap"),
        "interviewer_components interviewer_correlation interviewer_effects interviewer_variance "
        "random_group_mean": lambda f, a: f(a.sample, interviewers=3),
    },
    "estimators.fine": {
        "adjust average certainty": lambda f, a: f(a.y, a.lonely),
        "collapse dirichlet kernel pooled smooth successive": lambda f, a: f(fine.arrange(LONELY))(a.y, a.lonely),
        "hierarchical_bayes": lambda f, a: f(fine.arrange(LONELY), prior_scale=1.0)(a.y, a.lonely),
    },
    "estimators.multilevel": {
        "summarise": lambda f, a: f(a.y, CLUSTERS, a.x),
        "adh adm cr2 fit huber lm lmm ols rlrt satterthwaite variance_components wald": lambda f, a: f(summary(a)),
        "adaptive": lambda f, a: f(s := summary(a), multilevel.fit(s), multilevel.lm(s)),
        "faes rlrt_null": lambda f, a: f(a.key, summary(a)),
        "fit_balanced": lambda f, a: f(multilevel.summarise(a.y, CLUSTERS)),
        "balanced_components": lambda f, a: f(a.three, a.share, 5, 4),
        "design_effect": lambda f, a: f(a.share, a.three, weighted=True),
        "variance_mse": lambda f, a: f(a.share, 5, a.three),
        "mse_crossover": lambda f, a: f(5, a.three),
    },
    "estimators.experiment": {
        "arm_means": lambda f, a: f(a.sample, PLAN, estimator="greg", x="x"),
        "arm_contrast": lambda f, a: f(arms(a), np.array([1.0, -1]), small_sample=True),
        "wald_test": lambda f, a: [f(arms(a), small_sample=small) for small in (False, True)],
        "permutation_test": lambda f, a: f(a.key, a.sample, PLAN),
        "log_ratios replace_zeros": lambda f, a: f(a.x),
        "manova": lambda f, a: f(a.x, a.y[:, None], blocks=STRATA),
    },
    "bayes": {
        "hb_quadrature": lambda f, a: f(a.y, PRIOR),
        "hb_gibbs": lambda f, a: f(a.key, a.y, PRIOR),
        "hb_model": lambda f, a: density(f, (a.y, PRIOR), a),
        "smooth_model": lambda f, a: density(f, fine.smooth(fine.arrange(LONELY)).model_arguments(a.y, a.lonely), a),
        "interviewer_data": lambda f, a: f(a.sample, interviewers=3),
        "interviewer_model": lambda f, a: density(f, bayes.interviewer_data(a.sample, interviewers=3)[:1], a),
        "interviewer_posterior": lambda f, a: f(a.key, a.sample, interviewers=3, **CHAINS),
        "model_average": lambda f, a: f(summary(a)),
        "averaged_model": lambda f, a: density(f, (summary(a),), a),
        "sample_model_average": lambda f, a: f(a.key, summary(a), **CHAINS),
        "sample_posterior": lambda f, a: f(a.key, bayes.hb_model, a.three, PRIOR, **CHAINS),
    },
    "allocation": {
        "proportional": lambda f, a: f(40, a.three),
        "neyman": lambda f, a: f(40, a.three, a.three),
        "cost_optimal": lambda f, a: f(40, a.three, a.three, a.share),
        "Stratified": lambda f, a: f(a.three, a.three)(a.three / 2),
        "stratum_variances": lambda f, a: f(a.y, STRATA, x=SIZE, estimator="regression-separate"),
        "multistage_cost multistage_variance": lambda f, a: f(a.three, a.three),
        "two_stage_variance": lambda f, a: f(2, 5, a.three, a.three, a.three),
        "least_cost least_variance": solved,
        "optimal_cluster_size capped_cluster_size": lambda f, a: f(a.share, 9.0, 1.0),
        "cost_adjusted_deff": lambda f, a: f(a.share, 500.0, 9.0, 1.0),
        "pilot_variance": lambda f, a: f(a.share, 5, 10, 20, COSTS),
        "best_cluster_size best_pilot": lambda f, a: f(1 / a.three, COSTS),
    },
}
TYPES = {
    "designs": "Design",
    "designs.experiment": "Assignment VarianceComponents",
    "populations.clustered": "ClusterSummary ClusteredRows Moments",
    "estimators.fine": "Layout",
    "estimators.multilevel": "ClusterSummary ClusterTest Fit",
    "estimators.experiment": "ArmMeans Manova Significance",
    "bayes": "HBPrior ModelAverage Posterior",
    "allocation": "Allocation ClusterPlan Costs",
}
ON_HOST = {
    "designs": "proportional_probabilities",
    "populations": "business_frame curve_means hmt_frame labour_force_frame",
    "estimators.fine": "arrange",
    "estimators.experiment": "factorial_contrasts",
}
EXAMPLES = {(m, name): call for m, calls in CALLS.items() for names, call in calls.items() for name in names.split()}


def rounded_products(text):
    """The float32 matrix products that a GPU would do in TF32."""
    products = re.findall(r"stablehlo\.(?:dot|convolution).*xf32>.*", text)
    return [line for line in products if line.count("HIGHEST") < 2]


def test_a_default_product_is_found():
    assert rounded_products(assert_lowers_for_cuda(jnp.matmul, *np.ones((2, 3, 3), np.float32)))


@pytest.mark.parametrize("module", CALLS)
def test_every_public_function_has_an_example(module):
    loaded = import_module(f"jaxsurvey.{module}")
    public = {name for name in loaded.__all__ if callable(getattr(loaded, name))}
    assert public == set(" ".join([*CALLS[module], TYPES.get(module, ""), ON_HOST.get(module, "")]).split())


@pytest.mark.parametrize(("module", "name"), EXAMPLES)
def test_it_lowers_for_cuda(module, name):
    function = getattr(import_module(f"jaxsurvey.{module}"), name)
    with jax.enable_x64(False):
        text = assert_lowers_for_cuda(partial(EXAMPLES[module, name], function), Given())
    assert not rounded_products(text)
