"""A stratified problem as a mixed-integer linear program, for SciPy's `milp`."""

import numpy as np

from jaxsurvey.allocation.separable import Separable

# The share by which a sum may pass its limit and still be equal to it.
ROUNDING_ERROR = 1e-12
# The search is limited by work and not by time, so that its answer does not depend on the machine.
_MOST_CHORDS, _MOST_ENTRIES, _WORK = 50_000, 200_000, 20_000_000


def values_at(model: Separable, n: np.ndarray) -> np.ndarray:
    """`Separable.values` on the host."""
    values = np.asarray(model.offset + model.falling @ ((model.top - n) / model.top / n))
    values[: len(model.rising)] += model.rising @ (n - model.base)
    return values


def search_between(
    model: Separable, known: np.ndarray, least: np.ndarray, most: np.ndarray, gap: float
) -> tuple[np.ndarray | None, float]:
    """The best whole sizes found from ``least`` to ``most``, and a lower bound on the objective there.

    Each open stratum has two variables, both near unit scale: its change from the ``known`` solution,
    and the change in 1/n times known². Chords between whole numbers tie the second to the first.
    """
    from scipy import optimize, sparse

    values, opened = values_at(model, known), np.flatnonzero(most > least)
    if not len(opened):
        return None, values[0]
    centre, low, high = known[opened], least[opened], most[opened]
    rising = np.zeros((len(values), len(opened)))
    rising[: len(model.rising)] = model.rising[:, opened]
    rows = np.hstack([rising, model.falling[:, opened] / centre**2])
    widths, entries = (high - low).astype(np.int64), np.count_nonzero(rows)
    if widths.sum() > _MOST_CHORDS or entries > _MOST_ENTRIES:
        return None, -np.inf

    owner = np.repeat(np.arange(len(opened)), widths)
    chord = np.arange(len(owner))
    k, middle = low[owner] + chord - (np.cumsum(widths) - widths)[owner], centre[owner]
    slope = middle**2 / (k * (k + 1))
    chords = sparse.coo_array(
        (np.append(slope, np.ones_like(slope)), (np.tile(chord, 2), np.append(owner, owner + len(opened))))
    )
    floors = (middle - k) * (middle / k - slope)

    units = np.append(values[0] / 1e4, np.where(model.limit > 0, model.limit, 1) / 1e4)
    rows, room = rows / units[:, None], (ROUNDING_ERROR * model.limit - values[1:]) / units[1:]
    result = optimize.milp(
        np.append(rows[0], 1),  # a last variable holds the known objective, of which the gap is a share
        integrality=np.append(np.repeat([1, 0], len(opened)), 0),
        bounds=optimize.Bounds(
            np.concatenate([low - centre, centre * (centre - high) / high, [1e4]]),
            np.concatenate([high - centre, centre * (centre - low) / low, [1e4]]),
        ),
        constraints=[
            optimize.LinearConstraint(np.pad(rows[1:], [(0, 0), (0, 1)]), ub=room),
            optimize.LinearConstraint(sparse.hstack([chords, sparse.coo_array((len(owner), 1))]), lb=floors),
        ],
        options={
            "mip_rel_gap": gap,
            "node_limit": max(_WORK // (entries + 2 * len(owner) + 1000), 1),
            "presolve": False,
        },
    )
    if result.x is None:
        return None, -np.inf
    found = known.copy()
    found[opened] += np.rint(result.x[: len(opened)])
    return found, min(result.mip_dual_bound * units[0], values[0])
