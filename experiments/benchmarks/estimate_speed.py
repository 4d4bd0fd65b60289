"""Domain means of one large file, beside svy and R survey; then a second variable, many domains and many rows.

The file has 1,000,000 rows in random order, 500 strata, 10,000 PSUs and 50 domains. A warm time starts from
a loaded table and includes binding the design. A cold time is a whole process, from a CSV file to the answer,
without a compilation cache.
"""

import importlib.util
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from jaxsurvey import Survey
from timing import Bench, main, run_r

DESIGN = {"strata": "stratum", "clusters": "psu", "weights": "w"}

SVY_PROCESS = """
import sys, polars as pl, svy
sample = svy.Sample(pl.read_csv(sys.argv[1]), svy.Design(stratum="stratum", psu="psu", wgt="w"))
print(sample.estimation.mean("y", by="domain").to_polars().write_csv())
"""

R_PROCESS = """
suppressMessages(library(survey))
data <- read.csv(commandArgs(TRUE)[1], colClasses = "numeric")
seconds <- system.time({
  design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = data, check.strata = FALSE)
  means <- svyby(~y, ~domain, design, svymean)
})[["elapsed"]]
cat(format(c(seconds, means$se), digits = 15))
"""


def survey_file(rows: int, domains: int = 50) -> pl.DataFrame:
    """PSUs of about 100 rows, 20 to a stratum."""
    random = np.random.default_rng(0)
    psu = random.integers(0, rows // 100, rows)
    y = random.normal(size=rows) + random.normal(size=rows // 100)[psu]
    columns = {"stratum": psu // 20, "psu": psu, "domain": random.integers(0, domains, rows)}
    values = {"w": random.uniform(50, 150, rows), "y": 50 + 10 * y, "other": random.gamma(2, size=rows)}
    return pl.DataFrame(columns | {name: column.round(3) for name, column in values.items()})


def domain_means(table: pl.DataFrame) -> pl.DataFrame:
    return Survey(table, **DESIGN).mean("y", by="domain")


def against_svy(bench: Bench, table: pl.DataFrame, path: Path, warm: float, cold: float) -> None:
    import svy

    def bound() -> "svy.Sample":
        return svy.Sample(table, svy.Design(stratum="stratum", psu="psu", wgt="w"))

    theirs = bound().estimation.mean("y", by="domain").to_polars().sort("domain")
    np.testing.assert_allclose(domain_means(table)["se"], theirs["se"], rtol=1e-8)
    seconds = bench.seconds(lambda: bound().estimation.mean("y", by="domain"), repeats=3, warm_up=False)
    bench.record("50 domain means, warm", "svy", warm, seconds, target=8)
    seconds = bench.process_seconds([sys.executable, "-c", SVY_PROCESS, str(path)])
    bench.record("50 domain means, cold process", "svy", cold, seconds, target=1)

    survey, sample = Survey(table, **DESIGN), bound()
    survey.mean("y", by="domain")
    sample.estimation.mean("y", by="domain")
    for case, statistic in (("a second variable", "mean"), ("a second statistic", "total")):
        first_calls = [
            bench.seconds(lambda method=method: method("other", by="domain"), repeats=1, warm_up=False)
            for method in (getattr(survey, statistic), getattr(sample.estimation, statistic))
        ]
        bench.record(f"{case}, first call", "svy", *first_calls)


def against_r(bench: Bench, table: pl.DataFrame, path: Path, warm: float, cold: float) -> None:
    began = time.perf_counter()
    if (printed := run_r(R_PROCESS, str(path))) is None:
        return bench.skip("R survey", "it is not installed")
    whole = time.perf_counter() - began
    seconds, *se = map(float, printed.split())
    np.testing.assert_allclose(domain_means(table)["se"], se, rtol=1e-8)
    bench.record("50 domain means, warm", "R survey", warm, seconds)
    bench.record("50 domain means, cold process", "R survey", cold, whole)


def peak_megabytes() -> float:
    """This process's peak resident memory. On Linux, getrusage would also count the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(rows: int, domains: int) -> None:
    """Run in a process of its own: the warm time, and the peak memory past that of a tiny run, table included."""
    domain_means(survey_file(2_000))
    base, table = peak_megabytes(), survey_file(rows, domains)
    assert domain_means(table)["se"].null_count() == 0
    megabytes = peak_megabytes() - base
    print(json.dumps([Bench().seconds(lambda: domain_means(table), repeats=2, warm_up=False), megabytes]))


def in_own_process(rows: int, domains: int) -> list[float]:
    command = [sys.executable, "-c", f"import estimate_speed; estimate_speed.measure({rows}, {domains})"]
    return json.loads(subprocess.run(command, cwd=Path(__file__).parent, check=True, capture_output=True).stdout)


def scaling(bench: Bench, rows: int) -> None:
    """Our own figures against each other: a ratio of 1 is perfect scaling."""
    many = bench.size(5_000, 500)
    few, small, large = in_own_process(rows, 50), in_own_process(rows, many), in_own_process(10 * rows, many)
    for place, unit in enumerate(["s", "MB"]):
        bench.record(f"{many:,} domains", "50 domains", small[place], few[place], unit=unit)
        case, peer = f"{10 * rows:,} rows, {many:,} domains", f"10 x {rows:,} rows"
        bench.record(case, peer, large[place], 10 * small[place], unit=unit)


def benchmark(bench: Bench) -> None:
    rows = bench.size(1_000_000, 20_000)
    table = survey_file(rows)
    warm = bench.seconds(lambda: domain_means(table))
    with tempfile.TemporaryDirectory() as folder:
        table.write_csv(path := Path(folder) / "survey.csv")
        options = [
            f"--{name}={value}" for name, value in (DESIGN | {"y": "y", "by": "domain", "format": "csv"}).items()
        ]
        uncached = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        uncached["JAXSURVEY_CACHE"] = "off"
        cold = bench.process_seconds([sys.executable, "-m", "jaxsurvey", "estimate", str(path), *options], env=uncached)
        if importlib.util.find_spec("svy"):
            against_svy(bench, table, path, warm, cold)
        else:
            bench.skip("svy", "it is not installed")
        against_r(bench, table, path, warm, cold)
    scaling(bench, rows)


if __name__ == "__main__":
    main(benchmark)
