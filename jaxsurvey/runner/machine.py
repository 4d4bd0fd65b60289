"""Precision, devices and library versions."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxsurvey import __version__

PRECISIONS = ("float64", "float32")


@contextmanager
def in_precision(precision: str = "float64") -> Iterator[np.dtype]:
    """Sets JAX's floating-point width for this thread, inside the block only."""
    if precision not in PRECISIONS:
        raise ValueError(f"Unknown precision {precision!r}; choose float64 or float32.")
    with jax.enable_x64(precision == "float64"):
        yield np.dtype(precision)


def find_devices(device: str | None) -> list[Any]:
    """This process's devices of one kind (``"cpu"``, ``"gpu"`` or ``"tpu"``), or of the best kind present."""
    try:
        return jax.local_devices(backend=None if device in (None, "auto") else device)
    except RuntimeError as error:
        hint = " A GPU needs an NVIDIA driver and the `cuda` extra." if device in ("gpu", "cuda") else ""
        raise ValueError(f"JAX finds no {device!r} device here, only {jax.default_backend()!r}.{hint}") from error


def cpu_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_bytes(device: Any) -> int:
    """A device's memory, or 4 GiB where the system does not say."""
    if device.platform == "cpu" and hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return (device.memory_stats() or {}).get("bytes_limit", 2**32)


def describe_devices(devices: list[Any]) -> str:
    """Such as ``4 x NVIDIA A100, 2 processes``."""
    text = f"{len(devices)} x {devices[0].device_kind}"
    if devices[0].platform == "cpu":
        text += f" on {cpu_cores()} core{'s' * (cpu_cores() > 1)}"
    return text + (f", {jax.process_count()} processes" if jax.process_count() > 1 else "")


def ran_on(device: str | None, precision: str) -> str:
    """The line that a script prints about its hardware."""
    return f"Device: {describe_devices(find_devices(device))}; {precision}; JAX {jax.__version__}."


def versions() -> dict[str, str]:
    """The libraries that decide a study's numbers."""
    return {"jaxsurvey": __version__, "jax": jax.__version__, "jaxlib": jaxlib.__version__, "numpy": np.__version__}
