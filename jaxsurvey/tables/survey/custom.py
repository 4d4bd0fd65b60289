"""A user's own statistic, by domain."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax
import numpy as np
import polars as pl
from jax import Array

from jaxsurvey.estimators.linearisation import gini, influence
from jaxsurvey.tables.survey.analysis import Analysis
from jaxsurvey.tables.survey.binding import Columns, columns_in
from jaxsurvey.tables.survey.limits import check_limit
from jaxsurvey.tables.survey.results import figures, tidy
from jaxsurvey.tables.survey.subsets import Subset

_SHORTEST, _GROWTH = 256, 8
_influence = jax.jit(influence, static_argnums=0)


def custom(
    analysis: Analysis,
    statistic: Callable[..., Array],
    y: Columns,
    terms: Sequence[str] | None,
    by: Columns,
    missing: str | None,
    level: float,
) -> pl.DataFrame:
    """The table of `Survey.estimate`."""
    if not callable(statistic):
        raise ValueError(f"The statistic must be a function (weight, *columns) -> number, not {statistic!r}.")
    inference, names = analysis.inference, columns_in(analysis.table, y)
    subset, columns = analysis.numbers(names, by, missing)
    weight = np.where(subset.used, inference.sample.weight, 0)
    terms = _terms(statistic, terms, [weight, *columns])
    check_limit("derivatives", len(terms) * len(weight), "Return fewer numbers from the function at once.")
    value, z = np.full((len(terms), subset.domains.count), np.nan), np.zeros((len(terms), len(weight)))
    for domain, rows, real in _parts(subset):
        found, part = _influence(statistic, weight[rows] * real, *(column[rows] for column in columns))
        value[:, domain], z[:, rows[real]] = np.ravel(found), np.asarray(part).reshape(len(terms), -1)[:, real]
    blocks = []
    for term, estimate, linear in zip(terms, value, z, strict=True):
        broken = np.bincount(subset.domains.code, ~np.isfinite(linear), len(estimate)) > 0
        variance = inference.of_domains(np.where(np.isfinite(linear), linear, 0), subset.domains)
        flat = (np.bincount(subset.domains.code, linear != 0, len(estimate)) == 0) & (subset.reach.units > 0)
        variance = variance._replace(value=np.where(broken | flat, np.nan, variance.value))
        result = figures(inference, estimate, variance, subset.reach, "the function's value is not finite")
        known = np.isfinite(estimate) & ~subset.reach.confined
        result.note[known & broken] = "the function's derivative is not finite; use a replication variance"
        result.note[known & flat] = "the function's derivative is zero; for a step function use a bootstrap variance"
        result.extra = {"deff": analysis.design_effect(result.variance, linear, weight, subset)} | subset.missing
        blocks.append(({"variable": ",".join(names), "term": term}, result))
    return tidy(blocks, subset.domains.labels, level)


def ginis(analysis: Analysis, y: Columns, by: Columns, missing: str | None, level: float) -> pl.DataFrame:
    """The table of `Survey.gini`."""
    return pl.concat([custom(analysis, gini, [name], None, by, missing, level) for name in analysis.variables(y)])


def _terms(statistic: Callable[..., Array], terms: Sequence[str] | None, arguments: list[np.ndarray]) -> list[str]:
    """A name for each number that the statistic returns."""
    try:
        shape = jax.eval_shape(partial(influence, statistic), *arguments)[0].shape
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(
            "JAX cannot trace the statistic. Write it with jax.numpy, and with jnp.where in place of `if` and of "
            f"boolean indexing. {str(error).splitlines()[0]}"
        ) from error
    name, count = getattr(statistic, "__name__", "statistic").replace("<lambda>", "statistic"), int(np.prod(shape))
    if terms is None:
        return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)] if shape else [name]
    terms = [terms] if isinstance(terms, str) else list(terms)
    if len(terms) != count:
        raise ValueError(f"The statistic returns {count} numbers, but `terms` names {len(terms)}.")
    return terms


def _parts(subset: Subset) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each domain, the rows that its statistic sees, and which of them are not padding.

    Padding to a few lengths keeps the compilations few and the work proportional to the rows.
    """
    if subset.domains.count == 1:
        yield 0, np.arange(len(subset.used)), subset.used
        return
    used = np.flatnonzero(subset.used)
    in_order = used[np.argsort(subset.domains.code[used], kind="stable")]
    for domain, rows in enumerate(np.split(in_order, np.cumsum(subset.reach.n)[:-1])):
        length = _SHORTEST
        while length < len(rows):
            length *= _GROWTH
        length = min(length, int(subset.reach.n.max()))
        if len(rows):
            yield domain, np.resize(rows, length), np.arange(length) < len(rows)
