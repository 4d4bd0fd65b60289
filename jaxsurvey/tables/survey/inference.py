"""Chooses how a survey's variances are computed, and gives each estimate its degrees of freedom."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxsurvey.core import Sample, Status, Variance
from jaxsurvey.estimators.domains import domain_variances
from jaxsurvey.estimators.variance import VarianceRule, total_variance
from jaxsurvey.tables.survey.binding import Layout, check_lonely, lonely_parents
from jaxsurvey.tables.survey.subsets import Domains, Reach

if TYPE_CHECKING:
    from jaxsurvey.estimators.calibration import Projection

# These rules change nothing unless a stratum or cluster is lonely, and keep the design's degrees of freedom.
PATCHING_RULES = ("fail", "certainty", "adjust", "average")
RULES = (*PATCHING_RULES, "collapse", "pooled", "successive", "kernel", "dirichlet", "hb", "smooth")
# A variance this far below the terms that it is the difference of is computed again from residuals.
_CANCELLED = 1e-5


class Lonely(NamedTuple):
    """The rule for strata with one PSU, and its settings."""

    name: str = "fail"
    order: Any = None
    bandwidth: float | None = None
    prior_scale: float | None = None


@dataclass(frozen=True)
class Inference:
    """A design, and what has been done to its weights."""

    design: Sample
    layout: Layout
    lonely: Lonely
    df: str | float = "domain"
    projection: "Projection | None" = None

    @cached_property
    def sample(self) -> Sample:
        """The design with the weights that estimates use."""
        return (
            self.design if self.projection is None else self.design._replace(weight=np.asarray(self.projection.weight))
        )

    @cached_property
    def rule(self) -> VarianceRule | None:
        """The rule that replaces `total_variance`, if one does."""
        if self.lonely.name == "fail":
            check_lonely(self.design, self.layout, RULES[1:])
            return None
        if self.lonely.name in PATCHING_RULES and not lonely_parents(self.design):
            return None
        from jaxsurvey.tables.lonely import lonely_rule

        name, order, bandwidth, prior_scale = self.lonely
        names = None if self.layout.strata is None else self.layout.strata.names
        rule = lonely_rule(name, self.design, order=order, bandwidth=bandwidth, prior_scale=prior_scale, labels=names)
        return rule if isinstance(rule, jax.tree_util.Partial) else jax.tree_util.Partial(rule)

    @property
    def callable_rule(self) -> VarianceRule:
        """The variance rule in a form that can pass through ``jit``."""
        return self.rule or jax.tree_util.Partial(total_variance)

    def of_domains(self, z: Any, domains: Domains) -> Variance:
        """The linearised variance of each domain's part of z."""
        if self.rule is None and self.projection is None:
            return jax.device_get(jax.jit(domain_variances)(z, self.sample, domains.cells))
        each = np.column_stack([np.arange(domains.count), np.full(domains.count, -1)])
        if self.rule is not None or self.projection is None or domains.count <= 2 * self.projection.x.width:
            return self.of_contrasts(z, domains, each)
        from jaxsurvey.estimators.domain_rules import calibrated_domain_variances

        found = jax.jit(calibrated_domain_variances)(z, self.sample, domains.cells, self.projection)
        variance, size = jax.tree.map(np.array, found)
        if (doubtful := variance.value < _CANCELLED * size).any():
            variance.value[doubtful] = self.of_contrasts(z, domains, each[doubtful]).value
        return variance

    def of_contrasts(self, z: Any, domains: Domains, pairs: np.ndarray) -> Variance:
        """The linearised variance of each pair's first domain less its second."""
        from jaxsurvey.estimators.domain_rules import contrast_variances

        rule = self.callable_rule
        return jax.device_get(jax.jit(contrast_variances)(z, self.sample, domains.groups, pairs, rule, self.projection))

    def degrees_of_freedom(self, variance: Variance, reach: Reach, fitted: int = 0) -> np.ndarray:
        """By default the PSUs that hold an estimate's rows, less their strata and ``fitted``, and at least 1."""
        if not isinstance(self.df, str):
            return np.full(len(reach.n), float(self.df))
        df = np.broadcast_to(variance.df, reach.n.shape)
        if self.df == "domain":
            own = reach.psus - reach.strata
            if self.rule is None or self.lonely.name in PATCHING_RULES:
                borrowed = reach.units - reach.strata if self.rule is None else np.minimum(df, reach.units - 1)
                df = np.where(own > 0, own, borrowed)
            else:
                df = np.minimum(df, reach.units - 1)
        return np.fmax(df - fitted, 1.0)

    def explain(self, status: int) -> str:
        """Why a variance is missing."""
        if self.rule is None:
            return Status(status).name.lower().replace("_", " ")
        from jaxsurvey.tables.lonely import explain

        return explain(Status(status))
