"""Battery state of charge, with an honest uncertainty. The names below are the Python API."""

from typing import TYPE_CHECKING, Any

from bmsd.errors import UserError
from bmsd.version import __version__

if TYPE_CHECKING:
    from bmsd.api import Estimator, Result, Trace, estimate_soc

__all__ = ["Estimator", "Result", "Trace", "UserError", "__version__", "estimate_soc"]


def __getattr__(name: str) -> Any:
    # On demand, so that `bmsd safe-off` does not wait for the estimators to load.
    if name not in __all__:
        raise AttributeError(f"module 'bmsd' has no attribute {name!r}")
    from bmsd import api

    return getattr(api, name)
