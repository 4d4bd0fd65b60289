"""Precision and devices."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

PRECISIONS = ("float64", "float32")


@contextmanager
def in_precision(precision: str = "float64") -> Iterator[np.dtype]:
    """Sets JAX's floating-point width for this thread, inside the block only."""
    if precision not in PRECISIONS:
        raise ValueError(f"Unknown precision {precision!r}; choose float64 or float32.")
    with jax.enable_x64(precision == "float64"):
        yield np.dtype(precision)


def find_devices(device: str | None) -> list[Any]:
    """Every device of one kind (``"cpu"``, ``"gpu"`` or ``"tpu"``), or of the best kind present."""
    try:
        return jax.devices(None if device in (None, "auto") else device)
    except RuntimeError as error:
        hint = " A GPU needs an NVIDIA driver and the `cuda` extra." if device in ("gpu", "cuda") else ""
        raise ValueError(f"JAX finds no {device!r} device here, only {jax.default_backend()!r}.{hint}") from error
