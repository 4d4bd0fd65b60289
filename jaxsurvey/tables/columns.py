"""Reads columns as numbers or labels, with messages that name the column, the row and the remedy.

Rows are counted from one, without the header.
"""

import difflib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

# Spellings of a missing number. In a label column only an empty cell is missing.
MISSING_NUMBERS = ("", "na", "n/a", "nan", "null", "none", ".", "#n/a")
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}


class Labels(NamedTuple):
    """Row i has the label ``names[codes[i]]``. Names are sorted, by value if all are numbers."""

    codes: np.ndarray
    names: list[str]

    def as_text(self) -> np.ndarray:
        """Each row's label."""
        return np.array(self.names)[self.codes]


def column(table: pl.DataFrame, name: str) -> pl.Series:
    """A column by name."""
    if name not in table.columns:
        raise ValueError(f"There is no column {name!r}. {suggestion(name, table.columns)}")
    return table[name]


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    by_folded = {option.casefold(): option for option in known}
    for nearest in difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5):
        return f"Did you mean {by_folded[nearest]!r}?"
    return f"Choose from {listing(list(by_folded.values()), 12)}."


def listing(names: Sequence[str], most: int = 5) -> str:
    """Quoted names for a message, cut short where there are many."""
    shown = ", ".join(map(repr, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def numbers(
    table: pl.DataFrame,
    name: str,
    *,
    allow_missing: bool = False,
    remedy: str = "Fill in or remove those rows.",
) -> np.ndarray:
    """A column in double precision. Missing values are NaN where allowed; text and infinities never are."""
    series = column(table, name)
    if series.dtype.is_numeric() or series.dtype in (pl.Boolean, pl.Null):
        values = series.cast(pl.Float64).to_numpy()
    else:
        values = _parse_numbers(_text(series))
    if np.isfinite(values).all():
        return values
    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise ValueError(f"Column {name!r} is infinite in row {row + 1}. Correct the value.")
    if not allow_missing:
        raise ValueError(f"Column {name!r} has {_count_missing(np.isnan(values), 'value')}. {remedy}")
    return values


def positive_numbers(table: pl.DataFrame, name: str, what: str) -> np.ndarray:
    """A complete column of positive numbers. ``what`` names one, as in "a size measure"."""
    values = numbers(table, name)
    for row in np.flatnonzero(values <= 0)[:1]:
        raise ValueError(
            f"Column {name!r} is {values[row]:g} in row {row + 1}, but {what} must be positive. "
            "Correct or remove the row."
        )
    return values


def labels(table: pl.DataFrame, name: str, *, allow_missing: bool = False) -> Labels:
    """A column as text labels: ``007``, ``7`` and ``NA`` are three. A missing one, where allowed, has code -1."""
    series = column(table, name)
    if series.dtype.is_float():
        series = series.fill_nan(None)
    elif not series.dtype.is_integer():
        series = _text(series)
    distinct = series.drop_nulls().unique()
    texts = [str(int(v)) if isinstance(v, float) and v.is_integer() else str(v).strip() for v in distinct]
    names = _sorted_labels(set(texts) - {""})
    place = {label: code for code, label in enumerate(names)}
    recoded = pl.Series([place.get(text, -1) for text in texts], dtype=pl.Int32)
    codes = series.replace_strict(distinct, recoded, default=-1, return_dtype=pl.Int32).to_numpy()
    if not allow_missing and codes.min() < 0:
        raise ValueError(f"Column {name!r} has {_count_missing(codes < 0, 'label')}. Give every row a label.")
    return Labels(codes, names)


def names_in(option: str | Sequence[str] | None) -> list[str]:
    """A comma-separated option, or a sequence of names, as a list."""
    if isinstance(option, str):
        return [name.strip() for name in option.split(",") if name.strip()]
    return list(option or [])


def _text(series: pl.Series) -> pl.Series:
    try:
        return series.cast(pl.String)
    except pl.exceptions.PolarsError as error:
        raise ValueError(
            f"Column {series.name!r} holds {series.dtype} values, which are neither numbers nor labels."
        ) from error


def _parse_numbers(text: pl.Series) -> np.ndarray:
    values = text.cast(pl.Float64, strict=False)
    if values.null_count() > text.null_count():
        folded = text.str.strip_chars().str.to_lowercase()
        values = folded.cast(pl.Float64, strict=False).fill_null(folded.replace_strict(_TRUTH_VALUES, default=None))
        for row in (values.is_null() & ~folded.is_in(MISSING_NUMBERS)).arg_true()[:1]:
            raise ValueError(
                f"Column {text.name!r} holds {text[row]!r} in row {row + 1}, which is not a number. "
                "Correct it, or choose a numeric column."
            )
    return values.to_numpy()


def _sorted_labels(names: set[str]) -> list[str]:
    texts = sorted(names)
    values = pl.Series(texts, dtype=pl.String).cast(pl.Float64, strict=False).to_numpy()
    return [texts[i] for i in np.argsort(values, kind="stable")] if np.isfinite(values).all() else texts


def _count_missing(missing: np.ndarray, noun: str) -> str:
    count, first = int(missing.sum()), int(missing.argmax()) + 1
    return f"a missing {noun} in row {first}" if count == 1 else f"{count} missing {noun}s, the first in row {first}"
