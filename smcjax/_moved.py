"""Import paths of earlier releases, which programs and pickles still name."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType

MOVED = {
    "annotations": "core.annotations",
    "collapse": "weights.collapse",
    "compiling": "core.compiling",
    "covariates": "model.covariates",
    "errors": "core.errors",
    "inference": "_api",
    "inference.ascent": "fitting.ascent",
    "inference.estimators": "sequential.gradients.estimators",
    "inference.fit_result": "fitting.fit_result",
    "inference.fitting": "fitting.fit",
    "inference.information": "fitting.information",
    "inference.iterated": "fitting.iterated",
    "inference.likelihood": "parameters.likelihood sequential.gradients.likelihood",
    "inference.objective": "parameters.models parameters.target",
    "inference.optimizer": "fitting.optimizer",
    "inference.panels": "parameters.panels",
    "inference.parameters": "parameters.arguments parameters.space",
    "inference.particle_mcmc": "mcmc.pmmh",
    "inference.profile_result": "fitting.profile_result",
    "inference.profiles": "fitting.profiles",
    "inference.reverse": "sequential.gradients.reverse",
    "inference.samplers": "parameters.bound_sampler",
    "inference.scales": "parameters.scales",
    "inference.transforms": "parameters.transforms",
    "inference.tuning": "parameters.tuning",
    "inputs": "core.inputs",
    "jumps": "core.jumps",
    "keys": "core.keys",
    "loop": "core.loop",
    "migration": "core.migration",
    "model_checks": "model.checks",
    "options": "core.options",
    "partition": "core.partition",
    "philox": "core.philox",
    "platforms": "core.platforms",
    "printing": "core.printing",
    "pytrees": "core.pytrees",
    "saddlepoint": "stats.saddlepoint",
    "samplers": "",
    "samplers.bridge": "tempering.bridge",
    "samplers.chains": "tempering.chains",
    "samplers.conditional": "mcmc.conditional",
    "samplers.coordinates": "parameters.supports",
    "samplers.filter_bank": "tempering.filter_bank",
    "samplers.fusion": "core.fusion",
    "samplers.gibbs": "mcmc.gibbs",
    "samplers.hilbert": "sequential.quasi.hilbert",
    "samplers.kernels": "tempering.kernels",
    "samplers.nested": "tempering.smc2",
    "samplers.quasi": "sequential.quasi.sqmc",
    "samplers.rejuvenation": "tempering.rejuvenation",
    "samplers.results": "tempering.results",
    "samplers.sobol": "sequential.quasi.sobol",
    "samplers.stages": "tempering.stages",
    "samplers.tempering": "tempering.temper",
    "scans": "linalg.scans",
    "sequential.differentiability": "sequential.gradients.guard",
    "sequential.drivers": "sequential.engine sequential.online",
    "status": "core.status",
    "tally": "core.tally",
    "threefry": "core.threefry",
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
