"""Survey methodology on JAX: plan, rehearse, draw and analyse complex samples.

Names load on first use, so the command line starts without paying for what it does not need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxsurvey import allocation, bayes, designs, estimators, metrics, populations, tables
    from jaxsurvey.compilation_cache import use_compilation_cache
    from jaxsurvey.core import Estimate, Sample, Status
    from jaxsurvey.runner import Results, Study, replay, simulate, sweep
    from jaxsurvey.tables.survey import Survey

__version__ = "0.1.0"
__all__ = [
    "Estimate", "Results", "Sample", "Status", "Study", "Survey",
    "allocation", "bayes", "designs", "estimators", "metrics", "populations", "tables",
    "replay", "simulate", "sweep", "use_compilation_cache",
]  # fmt: skip

_HOMES = {
    **dict.fromkeys(["Estimate", "Sample", "Status"], "core"),
    **dict.fromkeys(["Results", "Study", "replay", "simulate", "sweep"], "runner"),
    "Survey": "tables.survey",
    "use_compilation_cache": "compilation_cache",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jaxsurvey.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jaxsurvey.{name}")
    raise AttributeError(f"module 'jaxsurvey' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
