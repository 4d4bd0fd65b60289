"""NumPyro models, the sampler that fits them, and quadratures that evaluate some of them faster.

Names load on first use, so a quadrature does not import NumPyro.
"""

from importlib import import_module
from typing import Any

# Each public name, and the module that defines it.
_HOMES = {
    "Posterior": "sampling",
    "sample_posterior": "sampling",
    "ModelAverage": "multilevel",
    "averaged_model": "multilevel",
    "model_average": "multilevel",
    "sample_model_average": "multilevel",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
