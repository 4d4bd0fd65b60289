"""Options that several commands share."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from cyclopts import Parameter

if TYPE_CHECKING:
    import polars as pl

    from jaxsurvey.tables.frame_design import FrameDesign
    from jaxsurvey.tables.write import Records


def note(text: str) -> None:
    """Tells the user something that is not the result."""
    print(text, file=sys.stderr)


@Parameter(name="*", group="Output")
@dataclass(frozen=True, kw_only=True)
class Output:
    """Where the result goes.

    Parameters
    ----------
    format
        The result's form. By default a table, or what the ending of --output says.
    output
        Write the result to this file and not to standard output.
    """

    format: Literal["table", "csv", "json"] | None = None
    output: Path | None = None

    def check(self) -> None:
        """Fails before any work is done if the result could not be written."""
        from jaxsurvey.tables.files import check_writable

        check_writable(self.output)

    def emit(self, records: "Records", *, readable: "Records | None" = None, title: str | None = None) -> None:
        """Writes the records. The table format shows ``readable`` in their place, under ``title``."""
        from jaxsurvey.tables import files, write

        form = self.format or (self.output.suffix[1:].lower() if self.output else "table")
        if form in ("csv", "json"):
            text = write.to_csv(records) if form == "csv" else write.to_json(records)
        else:
            text = write.to_text(records if readable is None else readable, title)
        if self.output is None:
            sys.stdout.write(text)
        else:
            files.write_file(self.output, text.encode())


@Parameter(name="*", group="Design")
@dataclass(frozen=True, kw_only=True)
class DesignOptions:
    """How a sample is drawn from a frame.

    Parameters
    ----------
    n
        Units, or PSUs, to draw in each stratum.
    allocation
        In place of --n, a file with the columns stratum and n.
    strata
        The stratum column.
    clusters
        Cluster columns, comma-separated, from the largest units down.
    m
        Units to draw within each cluster, one number a cluster column; the last counts rows. A smaller
        cluster is taken whole, and so is every cluster without --m.
    size
        A positive size measure, for unequal probabilities. A PSU's size is the sum over its rows.
    design
        How the first stage is drawn: srs by default, or pps (Sampford's method) with --size.
    """

    n: int | None = None
    allocation: Path | None = None
    strata: str | None = None
    clusters: str | None = None
    m: str | None = None
    size: str | None = None
    design: Literal["srs", "srswr", "systematic", "poisson", "pps", "pps-systematic"] | None = None

    def subsample_sizes(self) -> list[int]:
        """The entries of --m."""
        try:
            return [int(entry) for entry in self.m.split(",")] if self.m else []
        except ValueError:
            raise ValueError(f"--m takes whole numbers separated by commas, not {self.m!r}.") from None

    def bind(self, table: "pl.DataFrame", *, exact: bool = False) -> "FrameDesign":
        """The design for this frame."""
        from jaxsurvey.tables.columns import names_in
        from jaxsurvey.tables.frame_design import frame_design

        return frame_design(
            table, n=self.n, allocation=self.allocation, strata=self.strata, clusters=names_in(self.clusters),
            m=self.subsample_sizes(), size=self.size, design=self.design, exact=exact,
        )  # fmt: skip


DEFAULT_OUTPUT, DEFAULT_DESIGN = Output(), DesignOptions()
