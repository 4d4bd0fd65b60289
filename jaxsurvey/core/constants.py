"""Tells when a value that is compiled into a program, such as a user's function, is still the same."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType
from typing import Any


class Constant:
    """A value that is compiled in. Equal values of one type match; unhashable ones match only themselves.

    A function also differs from its earlier self once a variable that it reads has been assigned anew, as in
    a notebook. JAX alone would go on with the old value.
    """

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._identity = (type(value), value)
        except TypeError:
            self._identity = (type(value), id(value))
        self._read = list(_outer_values(value, set()))  # held, so that no id is used again
        self._outer = [(type(v), repr(v)) if isinstance(v, int | float | str) else id(v) for v in self._read]

    def __call__(self, *arguments: Any) -> Any:
        return self.value(*arguments)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and (self._identity, self._outer) == (other._identity, other._outer)


def _outer_values(function: Any, seen: set[Any]) -> Iterator[Any]:
    """The globals and enclosed variables that a user's function names, and those of the functions among them."""
    if isinstance(function, partial):
        function = function.func
    if not isinstance(function, FunctionType) or function in seen:
        return
    if str(function.__module__).partition(".")[0] in ("jax", "jaxsurvey", "numpy", "numpyro"):
        return
    seen.add(function)
    values = [function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            values.append(cell.cell_contents)
    for value in values:
        yield value
        yield from _outer_values(value, seen)


def _names(code: CodeType) -> list[str]:
    inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in _names(constant))
    return [*code.co_names, *inner]
