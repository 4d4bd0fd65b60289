"""The options of ``jaxsurvey estimate``: what to estimate, and the design that it is estimated under."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Literal

from cyclopts import Group, Parameter

if TYPE_CHECKING:
    import polars as pl

    from jaxsurvey.tables.survey import Survey


def number_list(text: str, option: str) -> list[float]:
    """The entries of an option that lists numbers."""
    try:
        return [float(entry) for entry in text.split(",")]
    except ValueError:
        raise ValueError(f"--{option} takes numbers separated by commas, not {text!r}.") from None


def _number_or_name(text: str | None) -> Any:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


@Parameter(name="*", group=Group("Statistic", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class Statistic:
    """What to estimate.

    Parameters
    ----------
    y
        The columns to analyse, comma-separated.
    stat
        The statistic. A proportion or count is given for each category of --y.
    x
        A ratio's denominator, a regression's covariates, or the auxiliary column of --estimator.
    by
        Columns, comma-separated, whose combinations of labels are the domains.
    q
        The probabilities of quantiles, comma-separated. By default 0.5.
    interval
        A proportion's interval: beta (Korn and Graubard's, the default) or logit.
    difference
        Estimate each domain's mean, total or ratio less that of a reference domain.
    reference
        That domain's label. By default the first.
    family
        A regression's kind; linear by default.
    categorical
        Covariates whose numbers are labels. Text is always categorical, and a:b in --x is an interaction.
    no_intercept
        Fit a regression without an intercept.
    offset
        A regression's column whose coefficient is one.
    estimator
        An estimator of the mean or total that uses known totals, as rehearsed by simulate.
    x_total
        For --estimator: the population's total of --x, or a column that holds each stratum's.
    population_size
        For --estimator: the population's rows, or a column that holds each stratum's. By default from --fpc.
    g_weights
        For --estimator: scale the residuals by the weights' adjustment, as R survey does.
    level
        The confidence level.
    """

    y: str | None = None
    stat: Literal["mean", "total", "ratio", "quantile", "proportion", "count", "gini", "regression"] = "mean"
    x: str | None = None
    by: str | None = None
    q: str | None = None
    interval: Literal["beta", "logit"] | None = None
    difference: bool = False
    reference: str | None = None
    family: Literal["linear", "logistic", "poisson"] | None = None
    categorical: str | None = None
    no_intercept: bool = False
    offset: str | None = None
    estimator: (
        Literal["hajek", "ht", "ratio-separate", "ratio-combined", "regression-separate", "regression-combined"] | None
    ) = None
    x_total: str | None = None
    population_size: str | None = None
    g_weights: bool = False
    level: float = 0.95

    @property
    def _is_assisted(self) -> bool:
        return self.estimator not in (None, "hajek")

    def check(self) -> None:
        """Refuses options that would be ignored, before the file is read."""
        if self.stat == "ratio" and self.x is None:
            raise ValueError("--stat ratio needs its denominator's column in --x.")
        if self._is_assisted and (self.by or self.difference or self.reference):
            raise ValueError("--estimator gives the whole population's mean or total. For domains, use --calibrate.")
        purposes = {
            "x": (
                self.stat in ("ratio", "regression") or self._is_assisted,
                "--stat ratio or regression, or --estimator",
            ),
            "q": (self.stat == "quantile", "--stat quantile"),
            "interval": (self.stat == "proportion", "--stat proportion"),
            **dict.fromkeys(
                ["difference", "reference"], (self.stat in ("mean", "total", "ratio"), "a mean, total or ratio")
            ),
            **dict.fromkeys(
                ["family", "categorical", "no_intercept", "offset"], (self.stat == "regression", "--stat regression")
            ),
            "estimator": (self.stat in ("mean", "total"), "a mean or total"),
            **dict.fromkeys(["x_total", "population_size", "g_weights"], (self._is_assisted, "--estimator")),
        }
        for option, (applies, purpose) in purposes.items():
            if getattr(self, option) and not applies:
                raise ValueError(f"--{option.replace('_', '-')} is for {purpose}. Add that, or leave it out.")

    def compute(self, survey: "Survey") -> "pl.DataFrame":
        """The table of results."""
        common: dict[str, Any] = {"by": self.by, "level": self.level}
        if self._is_assisted:
            known = {name: _number_or_name(getattr(self, name)) for name in ("x_total", "population_size")}
            return survey.assisted(
                self.y, self.x, estimator=str(self.estimator), stat=self.stat, g_weights=self.g_weights,
                level=self.level, **known,
            )  # fmt: skip
        if self.difference or self.reference is not None:
            return survey.difference(self.y, reference=self.reference, stat=self.stat, x=self.x, **common)
        own: dict[str, dict[str, Any]] = {
            "ratio": {"x": self.x},
            "regression": {
                "x": self.x, "family": self.family or "linear", "categorical": self.categorical,
                "intercept": not self.no_intercept, "offset": self.offset,
            },
            "quantile": {"q": number_list(self.q or "0.5", "q")},
            "proportion": {"interval": self.interval or "beta"},
        }  # fmt: skip
        return getattr(survey, self.stat)(self.y, **own.get(self.stat, {}), **common)


@Parameter(name="*", group=Group("Design", sort_key=2))
@dataclass(frozen=True, kw_only=True)
class SurveyOptions:
    """How the sample was drawn.

    Parameters
    ----------
    strata
        The stratum column.
    clusters
        Cluster columns, comma-separated, from the largest units down.
    weights
        The design weights. Without them, --fpc or --probabilities imply them.
    fpc
        One column a stage: population sizes, or sampling fractions if none exceeds 1.
    design
        How the first stage was drawn: srs by default, or pps with --probabilities. A systematic sample's rows
        must be in the order of selection.
    probabilities
        One column a stage: each unit's chance of selection given the unit above it.
    ultimate_cluster
        Treat PSUs as drawn with replacement, certainty PSUs aside.
    lonely
        What to do about strata with one PSU.
    order
        For --lonely: the column whose stratum means put the strata in order.
    bandwidth
        For --lonely kernel, in the units of --order.
    prior_scale
        For --lonely hb, in the squared units of --y.
    df
        Degrees of freedom: domain counts the PSUs and strata in which an estimate has rows, and design all of
        them. A number, or inf, is used as it is.
    deff
        The simple random sample that design effects compare with.
    """

    strata: str | None = None
    clusters: str | None = None
    weights: str | None = None
    fpc: str | None = None
    design: Literal["srs", "srswr", "systematic", "poisson", "pps", "pps-systematic"] | None = None
    probabilities: str | None = None
    ultimate_cluster: bool | None = None
    lonely: Literal[
        "fail", "certainty", "adjust", "average", "collapse", "pooled", "successive", "kernel", "dirichlet", "hb",
        "smooth",
    ] = "fail"  # fmt: skip
    order: str | None = None
    bandwidth: float | None = None
    prior_scale: float | None = None
    df: str = "domain"
    deff: Literal["without-replacement", "with-replacement"] = "without-replacement"

    def keywords(self) -> dict[str, Any]:
        """The arguments of `Survey`."""
        return asdict(self) | {"df": _number_or_name(self.df)}


DEFAULT_STATISTIC, DEFAULT_SURVEY = Statistic(), SurveyOptions()
