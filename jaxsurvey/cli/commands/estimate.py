"""``jaxsurvey estimate``."""

from pathlib import Path
from typing import Literal

from jaxsurvey.cli.estimate_options import DEFAULT_STATISTIC, DEFAULT_SURVEY, Statistic, SurveyOptions
from jaxsurvey.cli.options import DEFAULT_INPUT, DEFAULT_OUTPUT, Input, Output, note


def estimate(
    file: Path,
    /,
    *,
    statistic: Statistic = DEFAULT_STATISTIC,
    design: SurveyOptions = DEFAULT_SURVEY,
    missing: Literal["fail", "domain"] = "fail",
    source: Input = DEFAULT_INPUT,
    out: Output = DEFAULT_OUTPUT,
) -> None:
    """Estimate from a survey file, with design-based standard errors.

    Parameters
    ----------
    file
        The sample, one row a unit. A file that the sample command wrote records its own design.
    missing
        Stop at a missing value, or estimate for the domain of complete rows.
    """
    from jaxsurvey.tables.survey import Survey

    out.check()
    statistic.check()
    remarks: list[str] = []
    survey = Survey(source.read(file), **design.keywords(), missing=missing, report=remarks.append)
    result = statistic.compute(survey)
    noted = result["note"].drop_nulls()
    out.emit(result.to_dicts(), readable=None if len(noted) else result.drop("note").to_dicts())
    for text, count in noted.value_counts(sort=True).iter_rows():
        remarks.append(f"In {count:,} of {result.height:,} results: {text}.")
    for text in dict.fromkeys(remarks):
        note(text)
