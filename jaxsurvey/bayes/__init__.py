"""NumPyro models, the sampler that fits them, and quadratures that evaluate some of them faster.

Names load on first use, so a quadrature does not import NumPyro.
"""

from importlib import import_module
from typing import Any

# Each public name, and the module that defines it.
_HOMES = {
    "HBPrior": "hb_prior",
    "hb_gibbs": "hb_chain",
    "hb_model": "fine_models",
    "hb_quadrature": "hb_integration",
    "smooth_model": "fine_models",
    "Posterior": "sampling",
    "sample_posterior": "sampling",
    "interviewer_data": "interviewer",
    "interviewer_model": "interviewer",
    "interviewer_posterior": "interviewer",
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
