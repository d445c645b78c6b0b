"""The arguments of `fit`, checked, and the search that they and the model call for."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Literal, Self, get_args

import jax
import optax
from jax.typing import ArrayLike

from smcjax.core.annotations import PyTree, Series
from smcjax.core.errors import RunWarning
from smcjax.core.inputs import concrete, require_choice, require_count
from smcjax.core.partition import is_numeric
from smcjax.core.pytrees import pytree, static
from smcjax.core.refusals import refuse_gradient
from smcjax.fitting.ascent import Ascent
from smcjax.fitting.fit_result import Algorithm
from smcjax.fitting.iterated import IteratedFiltering
from smcjax.parameters.arguments import Bounds
from smcjax.parameters.bound_sampler import BoundSampler
from smcjax.parameters.models import Models, num_units_of
from smcjax.parameters.options import checked_options
from smcjax.parameters.panels import Panel, PanelModel
from smcjax.parameters.runs import result_shapes, run_with_score
from smcjax.parameters.space import Space
from smcjax.parameters.target import Target
from smcjax.sequential.gradients.likelihood import estimate

# The standard errors of more free numbers than this take ten times as long as the search.
MANY_NUMBERS = 40
_NO_GRADIENT = "the derivative of a noisy search's steps is not that of the maximum"


@pytree
class Problem:
    """What to maximise, from where, and how.

    Attributes:
        reason: As in `FitResult`.
        may_iterate: Whether the caller left the algorithm open, and it is still the gradient.
        is_piloted: Whether a pilot has replaced the first search.
    """

    target: Target
    search: Ascent | IteratedFiltering
    is_network: bool = static()
    reason: str = static()
    may_iterate: bool = static(default=False)
    is_piloted: bool = static(default=False)

    @property
    def algorithm(self) -> Algorithm:
        return "gradient" if isinstance(self.search, Ascent) else "iterated_filtering"

    @property
    def estimator(self) -> str:
        return self.target.sampler.options.get("estimator", "auto")

    def starting_at(self, position: jax.Array) -> Self:
        """The same search from another place."""
        return replace(self, target=replace(self.target, start=jax.device_put(position)))

    def by_fishers_identity(self) -> Self | None:
        """That gradient in place of the default, if the caller and the model allow it."""
        sampler = self.target.sampler
        options = sampler.options | {"estimator": "fisher"}
        target = replace(self.target, sampler=sampler.of(estimate, sampler.num_particles, options))
        with warnings.catch_warnings():
            warnings.simplefilter("error", RunWarning)  # a doubt of that estimator rules it out
            try:
                if self.estimator != "auto" or not _has_gradient(target):
                    return None
            except RunWarning:
                return None
        reason = (
            "a pilot found the pathwise gradient too noisy, as that of a chaotic model is, and "
            "took the gradient from Fisher's identity"
        )
        return replace(self, target=target, reason=reason, is_piloted=True)

    def by_iterated_filtering(self) -> Self | None:
        """Iterated filtering in place of the gradient, if the caller and the model allow it."""
        if not self.may_iterate:
            return None
        target = replace(self.target, sampler=self.target.sampler.without("estimator"))
        try:
            search = IteratedFiltering.of(target, self.search.num_steps, None, None, None)
        except ValueError:
            return None
        reason = "a pilot found the gradient too noisy to climb, as that of a chaotic model is"
        return type(self)(target, search, self.is_network, reason, is_piloted=True)


def pose_problem(
    call: str,
    /,
    build_model: Callable[..., PanelModel],
    params: PyTree,
    y: Series | Panel,
    num_particles: int,
    *,
    bounds: Bounds | None = None,
    fixed: Iterable[str] = (),
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    num_steps: int = 300,
    algorithm: Literal["auto"] | Algorithm = "auto",
    perturbations: float | Mapping[str, ArrayLike] | None = None,
    cooling: float | None = None,
    initial_values: Iterable[str] | None = None,
    per_unit: Iterable[str] = (),
    batch_size: int | None = None,
    **options: PyTree,
) -> Problem:
    """Check the arguments of `fit`, which the user passed to `call`, and choose the algorithm."""
    length = require_count("num_steps", num_steps)
    require_choice("algorithm", algorithm, ("auto", *get_args(Algorithm)))
    sampler = BoundSampler.of(estimate, num_particles, checked_options(call, estimate, options))
    space, start = Space.of(params, None, bounds, fixed, per_unit, num_units_of(y))
    # Once it is wrapped, what the function closes over is out of sight.
    models = Models.of(refuse_gradient(call, build_model, _NO_GRADIENT), space, start, y)
    result_shapes(target := refuse_gradient(call, Target(models, sampler, start), _NO_GRADIENT))
    tuning = {"perturbations": perturbations, "cooling": cooling, "initial_values": initial_values}
    for_iterating = [name for name, value in tuning.items() if value is not None]
    for_ascent = _gradient_options(optimizer, batch_size, options)
    is_open = algorithm == "auto" and not for_iterating and not for_ascent
    reason, is_network = "it was asked for", _is_network(params, start)
    if algorithm == "auto":
        has_gradient = not for_iterating and (for_ascent or _has_gradient(target))
        algorithm = "gradient" if has_gradient else "iterated_filtering"
        if is_open:
            reason = f"this model has {'a' if has_gradient else 'no'} valid gradient"
        else:
            reason = f"{(for_iterating or for_ascent)[0]} was given"
    if unused := for_iterating if algorithm == "gradient" else for_ascent:
        raise ValueError(f"{unused[0]} is not an option of algorithm={algorithm!r}. Leave it out.")
    if algorithm == "gradient":
        ascent = Ascent.of(target, length, optimizer, batch_size, is_network)
        return Problem(target, ascent, is_network, reason, may_iterate=is_open)
    search = IteratedFiltering.of(target, length, perturbations, cooling, initial_values)
    return Problem(target, refuse_gradient(call, search, _NO_GRADIENT), is_network, reason)


def _gradient_options(
    optimizer: object, batch_size: int | None, options: Mapping[str, PyTree]
) -> list[str]:
    given = {
        "optimizer": optimizer is not None,
        "batch_size": batch_size is not None,
        "estimator": options.get("estimator", "auto") != "auto",
        "discount": concrete(options.get("discount", 1.0)) != 1,
    }
    return [name for name, is_given in given.items() if is_given]


def _has_gradient(target: Target) -> bool:
    """The run itself has been traced, so an error here is a refusal to differentiate it."""
    try:
        jax.eval_shape(lambda at: run_with_score(target, jax.random.key(0), at, None), target.start)
    except (NotImplementedError, ValueError):
        return False
    return True


def _is_network(params: PyTree, start: jax.Array) -> bool:
    def is_layer(node: object) -> bool:
        return callable(node) and any(map(is_numeric, jax.tree.leaves(node)))

    nodes = jax.tree.leaves(params, is_leaf=is_layer)
    return len(start) > MANY_NUMBERS and any(map(is_layer, nodes))
