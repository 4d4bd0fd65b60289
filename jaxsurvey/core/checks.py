"""Checks of settings that are known before tracing."""

from collections.abc import Collection
from typing import Any


def check_known(noun: str, value: Any, choices: Collection[str]) -> None:
    """Refuses a name that is not among the choices."""
    if value not in choices:
        raise ValueError(f"Unknown {noun} {value!r}; choose from {', '.join(choices)}.")


def check_level(level: float) -> None:
    """Refuses a confidence level that is no probability."""
    if not 0 < level < 1:
        raise ValueError(f"The level (--level) must lie between 0 and 1, such as 0.95, not {level!r}.")
