"""Chooses how a survey's variances are computed, and gives each estimate its degrees of freedom."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxsurvey.core import Sample, Variance
from jaxsurvey.core.compiling import quick_jit
from jaxsurvey.estimators.domains import domain_variances
from jaxsurvey.estimators.variance import VarianceRule, total_variance
from jaxsurvey.tables.survey.binding import Layout, check_lonely
from jaxsurvey.tables.survey.subsets import Reach, Subset

if TYPE_CHECKING:
    from jaxsurvey.estimators.calibration import Controls, Projection
    from jaxsurvey.estimators.replication import ReplicateWeights

# A variance this far below the terms that it is the difference of is computed again from residuals.
_CANCELLED = 1e-5


class Lonely(NamedTuple):
    """The rule for a design's strata of one PSU."""

    name: str
    rule: VarianceRule
    ordered: bool  # it compares neighbouring strata, and has degrees of freedom of its own


class Uncertainty(NamedTuple):
    """Variances on the host, with the number of replicates in which each estimate was undefined."""

    value: np.ndarray
    df: np.ndarray
    status: np.ndarray
    failed: Any = 0


@dataclass(frozen=True)
class Inference:
    """A design, and what has been done to its weights."""

    design: Sample
    layout: Layout
    df: str | float = "domain"
    lonely: Lonely | None = None
    controls: "Controls | None" = None
    projection: "Projection | None" = None
    replicates: "ReplicateWeights | None" = None

    @cached_property
    def weight(self) -> np.ndarray:
        """The weights that estimates use."""
        return np.asarray(self.design.weight if self.projection is None else self.projection.weight)

    @cached_property
    def rule(self) -> VarianceRule:
        """The design's variance rule, in a form that can pass through ``jit``."""
        if self.lonely is not None:
            return self.lonely.rule
        check_lonely(self.design, self.layout)
        return Partial(total_variance)

    def linearised(
        self, z: Any, subset: Subset, *, pairs: np.ndarray | None = None, scale: np.ndarray | None = None
    ) -> Uncertainty:
        """The variance of each domain's part of z, or of each pair's first domain less its second.

        ``scale`` is each domain's z over the weighted residuals in the variable's units, where there is such a thing.
        """
        rule, domains = self.rule, subset.domains
        if self.lonely is not None and self.lonely.name == "hb":
            if scale is None:
                raise ValueError(
                    "--lonely hb has a prior in the units of --y, so it serves means, totals, ratios and proportions "
                    "only. For this statistic use --lonely smooth."
                )
            scale = np.where(scale == 0, 1, scale)
            found = self._in_turn(np.asarray(z) / scale[domains.code], subset, rule, None)
            return found._replace(value=found.value * scale**2)
        if self.lonely is not None or pairs is not None:
            return self._in_turn(z, subset, rule, pairs)
        if self.projection is None:
            return _on_host(domain_variances(z, domains.cells))
        if domains.count <= 2 * self.projection.x.width:
            return self._in_turn(z, subset, rule, None)
        from jaxsurvey.estimators.domain_rules import calibrated_domain_variances

        variance, size = quick_jit(calibrated_domain_variances)(z, self.design, domains.cells, self.projection)
        found = _on_host(variance)
        if len(doubtful := np.flatnonzero(found.value < _CANCELLED * np.asarray(size))):
            found.value[doubtful] = self._in_turn(z, subset, rule, _alone(doubtful)).value
        return found

    def _in_turn(self, z: Any, subset: Subset, rule: VarianceRule, pairs: np.ndarray | None) -> Uncertainty:
        from jaxsurvey.estimators.domain_rules import DomainRows, contrast_variances

        sample = self.design._replace(weight=np.where(subset.used, self.weight, 0))
        pairs = _alone(np.arange(subset.domains.count)) if pairs is None else pairs
        rows = DomainRows(*subset.domains.listing)
        return _on_host(quick_jit(contrast_variances)(z, sample, rows, pairs, rule, self.projection))

    def replicated(self, statistic: Callable[[Any], Any]) -> Uncertainty:
        """The replicate variance of a pytree that is a function of the weights."""
        from jaxsurvey.estimators.replication import replicate
        from jaxsurvey.tables.calibration import replicate_failure

        found = quick_jit(replicate)(statistic, self.design.weight, self.replicates, calibration=self.controls)
        if message := replicate_failure(np.asarray(found.calibration)):
            raise ValueError(message)
        return _on_host(found.variance)._replace(failed=np.asarray(found.failed))

    def degrees_of_freedom(self, variance: Uncertainty, reach: Reach, fitted: Any = 0) -> np.ndarray:
        """By default the PSUs that hold an estimate's rows, less their strata and ``fitted``, and at least 1."""
        if not isinstance(self.df, str):
            return np.full(len(reach.n), float(self.df))
        df = np.broadcast_to(variance.df, reach.n.shape)
        if self.df == "domain":
            own, borrowed = reach.psus - reach.strata, np.minimum(df, reach.units - 1)
            if self.lonely is not None and self.lonely.ordered:
                df = borrowed
            else:
                df = np.where(own > 0, np.minimum(own, df), borrowed if self.lonely else reach.units - reach.strata)
        return np.fmax(df - fitted, 1.0)

    def explain(self, status: int) -> str:
        """Why a variance is missing."""
        if self.replicates is not None:
            return "the estimate is undefined in the replicates"
        from jaxsurvey.tables.lonely import explain

        return explain(status)


def _alone(domains: np.ndarray) -> np.ndarray:
    return np.column_stack([domains, np.full_like(domains, -1)])


def _on_host(variance: Variance) -> Uncertainty:
    value, df, status = (np.array(field) for field in variance)
    return Uncertainty(value, np.broadcast_to(df, value.shape), np.broadcast_to(status, value.shape))
