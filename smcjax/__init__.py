"""Functional sequential Monte Carlo in JAX.

Write a model once, for one particle, as a `StateSpaceModel` or a `DynamicSystem`, and run it with
`particle_filter` or `rejection_control`, under `jit`, `vmap` and `grad`.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING

from smcjax._moved import serve_old_paths as _serve_old_paths

_serve_old_paths()

if TYPE_CHECKING:
    from smcjax._api import *  # noqa: F403
else:
    # Names load on first use, so that `smcjax --help` does not wait for JAX.
    def __getattr__(name: str) -> object:
        if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        api = importlib.import_module(f"{__name__}._api")
        if name != "__all__" and name not in api.__all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals().update({key: getattr(api, key) for key in (*api.__all__, "__all__")})
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
