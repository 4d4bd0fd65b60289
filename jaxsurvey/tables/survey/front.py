"""The `Survey` class: what a user calls."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from jaxsurvey.runner.machine import in_precision
from jaxsurvey.tables.frames import as_polars, like
from jaxsurvey.tables.survey import descriptive
from jaxsurvey.tables.survey.analysis import Analysis
from jaxsurvey.tables.survey.assisted import Known, assisted
from jaxsurvey.tables.survey.binding import Columns
from jaxsurvey.tables.survey.custom import custom, ginis
from jaxsurvey.tables.survey.quantiles import quantiles
from jaxsurvey.tables.survey.setup import bind_inference, design_columns

_LOG = logging.getLogger("jaxsurvey")


class Survey:
    """A table bound to its sampling design. Each method returns a tidy table of the caller's kind.

    Args:
        table: A pandas, Polars or Arrow table, a dict of columns or a file's path. A table from
            `draw_sample` or ``jaxsurvey sample`` records its design, and needs no other argument.
        strata: The stratum column.
        clusters: Cluster columns, from the largest units down.
        weights: The design weights. Without them, ``fpc`` or ``probabilities`` imply them, or else they are 1.
        fpc: One column a stage: population sizes, or sampling fractions if none exceeds 1. A column more
            than ``clusters`` has describes the rows. A stage without one counts as drawn with replacement.
        design: How the first stage was drawn: ``"srs"``, ``"srswr"``, ``"systematic"`` (in the order of the
            rows), ``"poisson"``, ``"pps"`` (the default with ``probabilities``) or ``"pps-systematic"``.
        probabilities: One column a stage: each unit's chance of selection given the unit above it.
        ultimate_cluster: Treat PSUs as drawn with replacement, certainty PSUs aside.
        lonely: What to do about strata with one PSU: ``"fail"``, ``"certainty"``, ``"adjust"``, ``"average"``,
            ``"collapse"``, ``"pooled"``, ``"successive"``, ``"kernel"``, ``"dirichlet"``, ``"hb"`` or ``"smooth"``.
        order: The column whose stratum means put the strata in order for those rules.
        bandwidth: For ``"kernel"``, in the units of ``order``.
        prior_scale: For ``"hb"``, in the squared units of the variable.
        missing: ``"fail"``, or ``"domain"`` to estimate for the complete rows. Each method can override it.
        df: ``"domain"`` counts the PSUs and strata in which an estimate has rows, and ``"design"`` all of them.
            A number is used as it is: ``math.inf`` gives normal intervals.
        deff: Design effects compare with simple random sampling ``"without-replacement"`` or ``"with-replacement"``.
        report: Receives each remark, such as a count of missing values. By default they are logged as warnings.

    >>> survey = Survey({"y": [3, 5, 10, 14], "h": ["a", "a", "b", "b"], "N": [10, 10, 30, 30]}, strata="h", fpc="N")
    >>> survey.total("y")["estimate"].item()
    400.0
    """

    def __init__(
        self,
        table: Any,
        *,
        strata: str | None = None,
        clusters: Columns = None,
        weights: str | None = None,
        fpc: Columns = None,
        design: str | None = None,
        probabilities: Columns = None,
        ultimate_cluster: bool | None = None,
        lonely: str = "fail",
        order: str | None = None,
        bandwidth: float | None = None,
        prior_scale: float | None = None,
        missing: str = "fail",
        df: str | float = "domain",
        deff: str = "without-replacement",
        report: Callable[[str], None] = _LOG.warning,
    ) -> None:
        data = as_polars(table)
        self._original = table
        self._columns, recorded = design_columns(
            data, strata=strata, clusters=clusters, weights=weights, fpc=fpc, design=design, probabilities=probabilities
        )
        inference = bind_inference(
            data, self._columns, recorded, ultimate_cluster, lonely, order, bandwidth, prior_scale, df, report
        )
        self._analysis = Analysis.checked(data, inference, missing, deff, report)

    def __repr__(self) -> str:
        design = self._analysis.inference.design
        first = design.stages[0]
        return f"Survey(rows={len(design.weight)}, strata={first.parents.count}, psus={len(first.probability)})"

    def mean(self, y: Columns, *, by: Columns = None, missing: str | None = None, level: float = 0.95) -> Any:
        """The weighted mean of each column in ``y``.

        Args:
            y: One column or several.
            by: Columns whose combinations of labels are the domains.
            missing: Overrides the survey's setting.
            level: The confidence level.

        Returns:
            A row for each variable and domain: ``variable``, the ``by`` columns, ``estimate``, ``se``, ``ci_low``,
            ``ci_high``, ``df``, ``n``, ``deff``, ``missing`` where that is allowed, and a ``note`` on any gap.
        """
        return self._run(descriptive.describe, y, None, False, by, missing, level)

    def total(self, y: Columns, *, by: Columns = None, missing: str | None = None, level: float = 0.95) -> Any:
        """The weighted total. The arguments and the result are those of `mean`."""
        return self._run(descriptive.describe, y, None, True, by, missing, level)

    def ratio(self, y: Columns, x: str, *, by: Columns = None, missing: str | None = None, level: float = 0.95) -> Any:
        """The total of ``y`` over the total of ``x``, in the rows that have both. Otherwise as `mean`."""
        return self._run(descriptive.describe, y, x, False, by, missing, level)

    def proportion(
        self, y: Columns, *, by: Columns = None, interval: str = "beta", missing: str | None = None, level: float = 0.95
    ) -> Any:
        """The share of each ``category`` of ``y``. Otherwise as `mean`.

        The ``interval`` is Korn and Graubard's ``"beta"`` or the ``"logit"`` one; both stay inside 0..1.
        """
        return self._run(descriptive.categories, y, False, interval, by, missing, level)

    def count(self, y: Columns, *, by: Columns = None, missing: str | None = None, level: float = 0.95) -> Any:
        """The population's number of units in each ``category`` of ``y``. Otherwise as `mean`."""
        return self._run(descriptive.categories, y, True, "beta", by, missing, level)

    def quantile(
        self,
        y: Columns,
        q: float | Sequence[float] = 0.5,
        *,
        by: Columns = None,
        missing: str | None = None,
        level: float = 0.95,
    ) -> Any:
        """The smallest value at which the distribution function reaches each ``q``. Otherwise as `mean`.

        The interval is Woodruff's, and ``se`` its width over 2 t.
        """
        return self._run(quantiles, y, q, by, missing, level)

    def difference(
        self,
        y: Columns,
        *,
        by: Columns,
        reference: Any = None,
        stat: str = "mean",
        x: str | None = None,
        missing: str | None = None,
        level: float = 0.95,
    ) -> Any:
        """Each domain's estimate less the ``reference`` domain's, with its t ``statistic`` and ``p``.

        Args:
            y: One column or several.
            by: Columns whose combinations of labels are the domains.
            reference: A label, or one for each ``by`` column. By default the first domain.
            stat: ``"mean"``, ``"total"`` or ``"ratio"``.
            x: The denominator of a ratio.
            missing: Overrides the survey's setting.
            level: The confidence level.
        """
        return self._run(descriptive.differences, y, stat, x, by, reference, missing, level)

    def estimate(
        self,
        statistic: Callable[..., Any],
        y: Columns = None,
        *,
        terms: Sequence[str] | None = None,
        by: Columns = None,
        missing: str | None = None,
        level: float = 0.95,
    ) -> Any:
        """Any statistic, with a standard error from its derivative in the weights. Otherwise as `mean`.

        Args:
            statistic: A JAX function ``(weight, *columns)`` that returns a number or an array. Rows of weight
                zero must count for nothing in it: they stand for missing values and pad a domain's rows.
            y: The columns that it takes.
            terms: A name for each number that it returns.
            by: Columns whose combinations of labels are the domains.
            missing: Overrides the survey's setting.
            level: The confidence level.
        """
        return self._run(custom, statistic, y, terms, by, missing, level)

    def gini(self, y: Columns, *, by: Columns = None, missing: str | None = None, level: float = 0.95) -> Any:
        """The Gini coefficient: `estimate` applied to `estimators.gini`, for each column in ``y``."""
        return self._run(ginis, y, by, missing, level)

    def assisted(
        self,
        y: Columns,
        x: str | None = None,
        *,
        estimator: str = "ratio-combined",
        stat: str = "mean",
        x_total: Known = None,
        population_size: Known = None,
        g_weights: bool = False,
        level: float = 0.95,
    ) -> Any:
        """A mean or total that uses what is known of the population, by an estimator that `simulate` rehearses.

        Args:
            y: One column or several.
            x: The auxiliary column.
            estimator: ``"ratio-combined"``, ``"ratio-separate"``, ``"regression-combined"``,
                ``"regression-separate"``, or ``"ht"``, which needs no ``x``.
            stat: ``"mean"`` or ``"total"``.
            x_total: The population's total of ``x``. Each stratum's is a dict by label or a column's name.
            population_size: The population's rows, in the same forms. The fpc of a sample of rows implies them.
            g_weights: Scale the residuals by the weights' adjustment, as R survey does.
            level: The confidence level.
        """
        return self._run(assisted, y, x, estimator, stat, x_total, population_size, g_weights, level)

    def _run(self, work: Callable[..., Any], *arguments: Any) -> Any:
        with in_precision():
            return like(self._original, work(self._analysis, *arguments))
