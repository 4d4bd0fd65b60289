"""The two questions of optimal design: the least cost for given targets, and the least variance for a budget."""

from collections.abc import Callable
from typing import Any

from jaxsurvey.allocation.criteria import Stratified
from jaxsurvey.allocation.optimum import Allocation, optimum
from jaxsurvey.allocation.problem import pose
from jaxsurvey.allocation.whole import whole_optimum
from jaxsurvey.core.numerics import AnyArray


def least_cost(
    criterion: Stratified | Callable[..., Any],
    targets: AnyArray,
    *,
    cost: Any = 1.0,
    lower: AnyArray = 2,
    upper: AnyArray = None,
    start: AnyArray = None,
    whole: bool = False,
) -> Allocation:
    """The cheapest sample sizes at which no value of the criterion exceeds its target.

    It works under ``jit`` and ``vmap``, and the result is differentiable in the arguments and in whatever
    the functions close over. Check the result's ``status``.

    Args:
        criterion: A `Stratified`, or any smooth function from an array of sizes to one number or an
            array. A `jax.tree_util.Partial` is compiled once for all values of its arguments.
        targets: The largest acceptable value of the criterion: one number, or one for each value.
        cost: The cost of a unit, as one number or one a size; or a smooth function of the sizes.
        lower: The least sizes. For a `Stratified`, neither bound exceeds the stratum's size.
        upper: The greatest sizes.
        start: Where the search begins, for a criterion of your own. The sizes take the shape that
            ``cost``, ``lower``, ``upper`` and ``start`` broadcast to.
        whole: Find whole numbers, from one up, that meet every target. This runs on the host in double
            precision, outside ``jit``.

    >>> least_cost(Stratified(N=[100, 100], S2=[1.0, 4.0]), 2500.0).n.round(6).tolist()
    [10.0, 20.0]
    """
    arguments = (criterion, cost, targets, None, lower, upper, start)
    return whole_optimum(*arguments) if whole else optimum(pose(*arguments))


def least_variance(
    criterion: Stratified | Callable[..., Any],
    budget: AnyArray,
    *,
    cost: Any = 1.0,
    importance: AnyArray = 1.0,
    lower: AnyArray = 2,
    upper: AnyArray = None,
    start: AnyArray = None,
    whole: bool = False,
) -> Allocation:
    """The sample sizes that minimise the criterion at a cost of at most ``budget``.

    With the default cost, the budget is the total sample size. Units that would gain nothing are not
    bought. A criterion with several values is summed with the weights ``importance``. The other
    arguments are those of `least_cost`.

    >>> least_variance(Stratified(N=[100, 100], S2=[1.0, 4.0]), 31, whole=True).n.tolist()
    [10, 21]
    """
    arguments = (criterion, cost, budget, 1.0 if importance is None else importance, lower, upper, start)
    return whole_optimum(*arguments) if whole else optimum(pose(*arguments))
