"""Import paths of earlier releases, which programs and pickles still name."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType

MOVED = {
    "sequential.drivers": "sequential.engine sequential.online",
}
"""Each old module, and the modules that now hold its names. Both are under `smcjax`."""


class _OldPaths(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Serves an old path as a module with the names of its successors."""

    def find_spec(
        self, name: str, path: object = None, target: object = None
    ) -> importlib.machinery.ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != "smcjax" or old not in MOVED:
            return None
        is_package = any(other.startswith(f"{old}.") for other in MOVED)
        return importlib.machinery.ModuleSpec(name, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        for new in MOVED[module.__name__.partition(".")[2]].split():
            names = vars(importlib.import_module(f"smcjax.{new}")).items()
            vars(module).update({key: value for key, value in names if not key.startswith("__")})


def serve_old_paths() -> None:
    """From now on, `import` finds the old paths too."""
    sys.meta_path.append(_OldPaths())
