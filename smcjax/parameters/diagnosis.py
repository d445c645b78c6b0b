"""Why a search, a chain or a panel failed: `find_cause` for the model at one position."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import numpy as np

from smcjax.core.annotations import Series
from smcjax.core.inputs import concrete
from smcjax.core.labels import dates_of, with_times
from smcjax.core.status import Checked, Status, with_cause
from smcjax.model import Model
from smcjax.parameters.models import Models
from smcjax.parameters.panels import Panel, PanelModel, unit_inputs
from smcjax.sequential.diagnosis import explained, find_cause
from smcjax.sequential.origins import Data

_Result = TypeVar("_Result", bound=Checked)


def explained_at(
    result: _Result, models: Models, position: jax.Array, y: Series | Panel | None = None
) -> _Result:
    """The result, which now knows the dates of `y`, and any fault of the model at `position`."""
    status = concrete(result.status)
    if status is not None and status.any():

        def inputs(unit: int) -> tuple[Model, Data]:
            return models.inputs(models.params(position, unit), unit)

        panel = models.data if isinstance(models.data, Panel) else None
        first = Status(int(status[status != 0][0]))
        with_cause(result, _first_cause(inputs, range(len(models.lengths)), panel, first))
    return result if models.is_panel else with_times(result, dates_of(y))


def explained_by_unit(result: _Result, model: PanelModel, y: Series | Panel) -> _Result:
    """As `explained`, where `y` may be a panel and the result then has a row for each unit."""
    if not isinstance(y, Panel):
        return explained(result, model, y)  # type: ignore[arg-type]
    status = concrete(result.status)
    if status is not None and status.any():
        unit = int(np.flatnonzero(status)[0])
        first = Status(int(status[unit]))
        with_cause(result, _first_cause(lambda u: unit_inputs(model, y, u), [unit], y, first))
    return result


def _first_cause(
    inputs: Callable[[int], tuple[Model, Data]],
    units: Iterable[int],
    panel: Panel | None,
    status: Status,
) -> str | None:
    for unit in units:
        if cause := find_cause(*inputs(unit), status):
            return cause if panel is None else f"in series {panel.names[unit]}, {cause}"
    return None
