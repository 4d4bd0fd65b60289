"""Records as JSON, CSV or a table for people."""

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Records = Sequence[Mapping[str, Any]]


def to_json(records: Records) -> str:
    """A list of flat records, with null for an undefined number."""
    plain = [{name: _plain(value) for name, value in record.items()} for record in records]
    return json.dumps(plain, indent=2, ensure_ascii=False) + "\n"


def to_csv(records: Records) -> str:
    """Numbers in full precision, and an empty cell for an undefined one."""
    text = io.StringIO()
    writer = csv.DictWriter(text, _fields(records), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _plain(value) for name, value in record.items()} for record in records)
    return text.getvalue()


def to_text(records: Records, title: str | None = None) -> str:
    """An aligned table that is never cut to the terminal's width."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    fields = _fields(records)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in fields:
        is_label = name in fields[:1] or any(isinstance(r.get(name), str) and "±" not in r[name] for r in records)
        table.add_column(Text(name), justify="left" if is_label else "right")
    for record in records:
        table.add_row(*(Text(display(record.get(name))) for name in fields))
    text = io.StringIO()
    Console(file=text, width=100_000, color_system=None).print(table)
    lines = [*([title, ""] if title else []), *text.getvalue().splitlines()]
    return "".join(line.rstrip() + "\n" for line in lines)


def display(value: Any, digits: int = 6) -> str:
    """A value for people to read: six significant digits, and every digit before the point."""
    value = _plain(value)
    if isinstance(value, float):
        return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:.{digits}g}"
    return "" if value is None else str(value)


def with_error(value: float, error: float) -> str:
    """A value ± its standard error, both rounded to the error's second digit."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 1e-12 * abs(value)):
        return display(value)
    decimals = 1 - math.floor(math.log10(error))
    if decimals > 7 or abs(value) >= 1e12:
        return f"{value:.3g} ± {error:.2g}"
    return f"{round(value, decimals):.{max(decimals, 0)}f} ± {round(error, decimals):.{max(decimals, 0)}f}"


def _fields(records: Records) -> list[str]:
    return list(dict.fromkeys(name for record in records for name in record))


def _plain(value: Any) -> Any:
    if hasattr(value, "dtype"):
        value = np.asarray(value).item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
