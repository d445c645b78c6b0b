"""A target on a line, detected now and then among false points."""

from typing import Any

import jax
import numpy as np
import pydantic

import smcjax
from smcjax.experiments.dataset import Dataset
from smcjax.experiments.options import Count, Positive, Probability, Section
from smcjax.models import ClutterTracking, CollapsedTracking, Scans, Track


class Parameters(Section):
    """The fields of `ClutterTracking`. `collapsed` integrates the state out."""

    acceleration_sd: Positive = 1.0
    noise_sd: Positive = 1.0
    detection_probability: Probability = 0.9
    clutter_rate: Positive = 0.1
    window: Positive = 100.0
    initial_mean: tuple[float, float] = (0.0, 0.0)
    initial_sd: tuple[pydantic.NonNegativeFloat, pydantic.NonNegativeFloat] = (1.0, 1.0)
    capacity: Count = 32
    collapsed: bool = False


def build(parameters: Parameters, data: Dataset) -> ClutterTracking | CollapsedTracking:
    """The model."""
    model = _state_space(parameters)
    return model.collapsed() if parameters.collapsed else model


def observations(parameters: Parameters, data: Dataset) -> Scans:
    """A row's filled cells are its scan's detections, so an empty row found nothing."""
    return Scans.of(list(data.y))


def simulate(key: jax.Array, parameters: Parameters, length: int) -> Dataset:
    """A track and its scans."""
    states, scans = jax.device_get(smcjax.simulate(key, _state_space(parameters), length))
    return Dataset(scans, "detections", states=np.asarray(states))


def feature(stream: Any) -> dict[str, Any]:
    """The part of a stream to record. A collapsed stream has a mean, not a draw."""
    if isinstance(stream, Track):
        return {"expected_position": stream.mean[0], "expected_velocity": stream.mean[1]}
    return {"position": stream[0], "velocity": stream[1]}


def _state_space(parameters: Parameters) -> ClutterTracking:
    return ClutterTracking(**{name: value for name, value in parameters if name != "collapsed"})
