from pathlib import Path

import polars as pl
import pytest


@pytest.fixture(scope="session")
def table():
    """The synthetic three-stage sample that r_cases.R describes."""
    return pl.read_csv(Path(__file__).parent / "r_sample.csv")
