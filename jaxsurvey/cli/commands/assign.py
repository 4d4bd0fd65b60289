"""``jaxsurvey assign``."""

import secrets
from pathlib import Path

from jaxsurvey.cli.options import DEFAULT_INPUT, DEFAULT_OUTPUT, Input, Output, note


def assign(
    file: Path,
    /,
    *,
    arms: str = "2",
    shares: str | None = None,
    block: str | None = None,
    unit: str | None = None,
    treatment: str = "treatment",
    crossover: bool = False,
    seed: int | None = None,
    source: Input = DEFAULT_INPUT,
    out: Output = DEFAULT_OUTPUT,
) -> None:
    """Assign a sample at random to the arms of an experiment.

    Parameters
    ----------
    file
        The sample, one row a unit.
    arms
        Their number, their labels (old,new) or the factors of a factorial (mode=phone/web,form=long/short).
    shares
        The arms' relative sizes, comma-separated. By default they are equal.
    block
        Assign within this column's groups, or within the crossing of several columns.
    unit
        Assign this column's clusters whole. By default each row on its own.
    treatment
        The name of the new column.
    crossover
        Give every unit each arm in turn, by a Latin square, with one new column a period.
    seed
        The same seed gives the same assignment. By default a new one, which is reported and recorded.
    """
    from jaxsurvey.tables.experiment import assign_treatments

    out.check()
    seed = secrets.randbits(32) if seed is None else seed
    assigned = assign_treatments(
        source.read(file), seed=seed, arms=arms, shares=shares, block=block, unit=unit, treatment=treatment,
        crossover=crossover, report=note,
    )  # fmt: skip
    out.emit_table(assigned)
    note(f"Assigned {assigned.height:,} rows with seed {seed}.")
