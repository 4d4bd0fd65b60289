"""Calibration, replication and regression through `Survey` and the command, against reference.R's numbers."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from jaxsurvey.tables.survey import Survey
from support import records, reference_cases

HERE = Path(__file__).parent
R = json.loads((HERE / "reference.json").read_text())
DATA, TOTALS = pl.read_csv(HERE / "sample.csv"), HERE / "totals.csv"
BY_SEX, BY_AGE = {"sex": {"f": 1450, "m": 1350}}, {"age": {"mid": 1000, "old": 850, "young": 950}}


def survey(table=DATA, **design):
    return Survey(table, weights="w", report=lambda text: None, **design)


def one():
    return survey(strata="stratum", clusters="psu", fpc="N")


def two():
    return survey(strata="stratum", clusters="psu,home", fpc="N,M")


def jkn():
    return one().replicate("jackknife")


def paired():
    return survey(strata="pair", clusters="psu")


def supplied(method=None, **options):
    return survey().replicate(method, weights="w*", **options)


SURVEYS = {
    "uncalibrated": one,
    "linear": lambda: one().calibrate(TOTALS),
    "raking": lambda: one().calibrate(TOTALS, method="raking"),
    "logit": lambda: one().calibrate(TOTALS, method="logit", bounds=(0.7, 1.5)),
    "truncated": lambda: one().calibrate(TOTALS, bounds=(0.83, 1.2)),
    "bounded_raking": lambda: one().calibrate(TOTALS, method="raking", bounds="0.83,1.2"),
    "two_stage": lambda: two().calibrate(TOTALS),
    "households": lambda: two().calibrate(TOTALS, households="home"),
    "raked_households": lambda: two().calibrate(TOTALS, method="raking", households="household"),
    "ratio_model": lambda: one().calibrate({"x": 28500}, scale="x"),
    "post_strata": lambda: one().calibrate(BY_AGE),
    "jkn": jkn,
    "jk1": lambda: survey(clusters="cluster").replicate("jackknife"),
    "jkn_linear": lambda: jkn().calibrate(TOTALS),
    "jkn_raking": lambda: one().calibrate(TOTALS, method="raking").replicate("jackknife"),
    "jkn_logit": lambda: jkn().calibrate(TOTALS, method="logit", bounds=(0.4, 2.5)),
    "jkn_households": lambda: jkn().calibrate(TOTALS, households="home"),
    "jkn_post_strata": lambda: jkn().calibrate(BY_AGE),
    "jkn_rake": lambda: jkn().calibrate(BY_SEX | BY_AGE, method="raking"),
    "sdr": lambda: supplied("successive-difference"),
    "sdr_linear": lambda: supplied("successive-difference").calibrate(TOTALS),
    "supplied_jk1": lambda: supplied("jackknife"),
    "supplied_brr": lambda: supplied("brr"),
    "supplied_fay": lambda: supplied("fay", fay=0.3),
    "supplied_bootstrap": lambda: supplied("bootstrap"),
    "supplied_scales": lambda: supplied(scale=np.arange(1, 9) / 10),
}


def assert_agrees(found, expected, rtol=1e-8):
    assert_allclose(found["estimate"], expected["estimate"], rtol=rtol)
    assert_allclose(found["se"], expected["se"], rtol=rtol)


@pytest.mark.parametrize("name", SURVEYS)
def test_weights_totals_means_and_ratios(name):
    found, expected = SURVEYS[name](), R[name]
    assert_allclose(found.weights[:8], expected["weights"], rtol=1e-9)
    assert_agrees(found.total("y"), expected["total"])
    assert_agrees(found.mean("y"), expected["mean"])
    assert_agrees(found.ratio("y", "x"), expected["ratio"])


@pytest.mark.parametrize("name", ["linear", "households", "jkn_linear", "sdr"])
def test_domains(name):
    assert_agrees(SURVEYS[name]().mean("y", by="area"), R[name]["by_area"])


@pytest.mark.parametrize("name", ["linear", "raking", "jkn", "jk1", "sdr", "supplied_brr"])
def test_degrees_of_freedom(name):
    assert SURVEYS[name]().mean("y")["df"].item() == R[name]["df"]


@pytest.mark.parametrize("name", ["linear", "jkn"])
def test_median(name):
    assert_agrees(SURVEYS[name]().quantile("y"), R[name]["median"])


@pytest.mark.parametrize("method", ["brr", "fay"])
def test_half_samples(method):
    found = paired().replicate(method)
    assert_agrees(found.total("y"), R[method]["total"])
    assert found.total("y")["df"].item() == R[method]["df"]
    # Balance fixes the variance of a total; that of a mean also depends on which Hadamard matrix is used.
    assert_agrees(found.mean("y"), R[method]["mean"], rtol=0.05)


def test_bootstrap_agrees_in_distribution():
    found = paired().replicate("bootstrap", replicates=2000)
    monte_carlo_error = np.sqrt(2 / (2 * 2000))  # relative, of the difference of two standard errors
    for result, name in [(found.total("y"), "total"), (found.mean("y"), "mean"), (found.ratio("y", "x"), "ratio")]:
        assert_agrees(result, R["bootstrap"][name], rtol=4 * monte_carlo_error)


@pytest.mark.parametrize("rule", ["certainty", "average"])
def test_jackknife_with_a_lonely_psu(rule):
    found = survey(DATA.filter(pl.col("cluster") > 3), strata="stratum", clusters="psu", lonely=rule)
    assert_agrees(found.replicate("jackknife").mean("y"), R[f"lonely_{rule}"]["mean"])


@pytest.mark.parametrize(("family", "y"), [("linear", "y"), ("logistic", "event"), ("poisson", "visits")])
@pytest.mark.parametrize("name", ["uncalibrated", "linear", "raking", "jkn"])
def test_regression(name, family, y):
    found, expected = SURVEYS[name]().regression(y, "x,age", family=family), R[name]["models"][family]
    assert found["term"].to_list() == ["intercept", "x", "age=old", "age=young"]
    assert_agrees(found, expected, rtol=1e-6)  # R's bread is that of its last iteration but one
    assert found["df"][0] == expected["df"]


@pytest.mark.parametrize("name", ["uncalibrated", "raking", "jkn_linear"])
def test_regression_in_a_domain(name):
    found = SURVEYS[name]().regression("event", "x,age", family="logistic", by="area")
    assert_agrees(found.filter(area="north"), R[name]["models"]["north"], rtol=1e-6)


def test_offsets_interactions_and_no_intercept():
    expected = R["uncalibrated"]["models"]
    assert_agrees(one().regression("visits", "x", family="poisson", offset="exposure"), expected["offset"], rtol=1e-6)
    assert_agrees(one().regression("y", "x,sex,x:sex"), expected["interaction"])
    assert_agrees(one().regression("y", "age,x", intercept=False), expected["no_intercept"])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("linear", "--strata stratum --clusters psu --fpc N"),
        ("jkn_logit", "--strata stratum --clusters psu --fpc N --variance jackknife --method logit --bounds 0.4,2.5"),
        ("households", "--strata stratum --clusters psu,home --fpc N,M --households home"),
        ("sdr_linear", "--replicate-weights w1..w8 --variance successive-difference"),
    ],
)
def test_command(name, options, tmp_path):
    written = tmp_path / "weights.csv"
    [record] = records(
        "estimate", HERE / "sample.csv", "--y y --weights w", options, "--calibrate", TOTALS, "--write-weights", written
    )
    assert_agrees(record, R[name]["mean"])
    assert_allclose(pl.read_csv(written)["calibrated_weight"][:8], R[name]["weights"], rtol=1e-9)


def test_california_schools():
    cases = [case for case in reference_cases("estimate") if {"--calibrate", "--variance"} & set(case[0])]
    assert len(cases) == 2
    for arguments, [expected], rtol in cases:
        assert_agrees(records(*arguments)[0], expected, rtol)
