"""The one reader behind every command."""

from pathlib import Path

import polars as pl


def read_table(path: str | Path) -> pl.DataFrame:
    """A file as a table. Text formats give text columns: `columns.numbers` converts them on use."""
    path = Path(path)
    try:
        if path.suffix.lower() == ".parquet":
            return pl.read_parquet(path)
        return pl.read_csv(path.read_bytes(), infer_schema=False)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror or error}.") from error
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"Cannot read {path}: {str(error).splitlines()[0]}.") from error
