"""Discrete symbols, blurred by an unknown channel and by noise."""

from typing import Annotated, Any

import jax
import numpy as np
import pydantic

from smcjax.experiments.dataset import Dataset
from smcjax.experiments.options import Positive, Probability, Section
from smcjax.models import deconvolution
from smcjax.models.deconvolution import BlindDeconvolution

COLUMN = "y"

Numbers = list[float] | list[tuple[float, float]]
"""Real numbers, or complex ones as [real, imaginary]."""
Alphabet = Annotated[str, pydantic.Field(pattern=r"^(qpsk|(pam|qam|psk)[0-9]{1,3})$")] | Numbers


class Parameters(Section):
    """The fields of `BlindDeconvolution`, and the true `channel` for `data.simulate`."""

    alphabet: Alphabet
    order: pydantic.NonNegativeInt
    noise_variance: Positive
    channel_mean: float | Numbers = 0.0
    channel_covariance: pydantic.NonNegativeFloat | list[float] | list[list[float]] = 1000.0
    probabilities: list[Probability] | list[list[Probability]] | None = None
    concentration: Positive | None = None
    noise_dof: Positive | None = None
    delay: pydantic.NonNegativeInt | None = None
    channel: Numbers | None = None


def build(parameters: Parameters, data: Dataset | None) -> BlindDeconvolution:
    """The model. Complex data make its channel complex, whatever the alphabet."""
    fields = dict(parameters)
    taps = as_numbers(fields.pop("channel"))
    alphabet = as_numbers(parameters.alphabet)
    if np.iscomplexobj(taps if data is None else data.y):
        alphabet = alphabet.astype(complex)
    fields.update(alphabet=alphabet, channel_mean=as_numbers(parameters.channel_mean))
    model = BlindDeconvolution(**fields)
    try:
        model.validate(None)
    except ValueError as error:
        raise ValueError(f"model.{error}") from None
    return model


def as_numbers(value: Any) -> Any:
    """An array from a list or the name of an alphabet; anything else as it is."""
    if isinstance(value, str):
        name = "qam4" if value == "qpsk" else value
        try:
            return getattr(deconvolution, name[:3])(int(name[3:]))
        except ValueError as error:
            raise ValueError(f'alphabet = "{value}": {error}') from None
    if not isinstance(value, list):
        return value
    array = np.array(value)
    return array @ [1, 1j] if array.ndim == 2 else array


def observations(parameters: Parameters, data: Dataset) -> np.ndarray:
    """One column of real samples, or two columns of real and imaginary parts."""
    y = data.y.reshape(len(data), -1)
    if y.shape[1] > 2:
        raise ValueError(
            f"data.column names {y.shape[1]} columns: give one, or the real and imaginary parts."
        )
    return y @ [1, 1j] if y.shape[1] == 2 else y[:, 0]


def simulate(key: jax.Array, parameters: Parameters, length: int) -> Dataset:
    """Send random symbols through `channel`."""
    if parameters.channel is None:
        raise ValueError("data.simulate needs the true taps, as model.channel = [1.0, 0.5].")
    sent, y = build(parameters, None).simulate(key, as_numbers(parameters.channel), length)
    return Dataset(np.asarray(y), states=np.asarray(sent))


def feature(stream: Any) -> dict[str, Any]:
    """The part of a stream to record."""
    symbol = stream.symbols[0]
    if np.iscomplexobj(symbol):
        return {"symbol_real": symbol.real, "symbol_imag": symbol.imag}
    return {"symbol": symbol}
