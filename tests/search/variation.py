"""What users vary, drawn at random."""

from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    """What a compiled program depends on."""

    length: int
    particles: int
    precision: str = "float32"


USUAL = Shape(40, 512)
UNUSUAL = (Shape(1, 512), Shape(4, 512), Shape(40, 32), Shape(40, 512, "float64"))


def pick(rng, *choices):
    """One of the choices. One that is repeated is so much more likely."""
    return choices[rng.integers(len(choices))]


def draw_shape(rng):
    return pick(rng, USUAL, USUAL, USUAL, USUAL, *UNUSUAL)


def draw_units(rng):
    """A unit, and an origin that float32 holds exactly: as a count of units, and as a number."""
    unit = pick(rng, 1.0, 1.0, 1.0, 1e-8, 1e-3, 1e4, 1e8)
    distance = pick(rng, 0, 0, 0, 0, 0, 0, 1e3, -1e5, 3e6, 1e9)
    return unit, distance, float(np.float32(distance * unit))


def with_gaps(rng, y):
    """The name of a pattern of missing values, and y with it. Some value is always left."""
    gaps = pick(rng, "none", "none", "none", "scattered", "start", "middle", "end")
    y, quarter = np.array(y, float), len(y) // 4
    spans = {"start": (0, quarter), "middle": (quarter, 2 * quarter), "end": (3 * quarter, None)}
    if gaps == "scattered":
        missing = rng.random(y.shape) < 0.3
        missing[rng.integers(len(y))] = False
        y[missing] = np.nan
    elif gaps in spans and quarter:
        y[slice(*spans[gaps])] = np.nan
    return gaps, y


def with_outlier(rng, y, spread):
    """The size of an outlier, in multiples of `spread` and mostly 0, and y with it."""
    size, y = pick(rng, 0, 0, 0, 0, 0, 0, 4, -8, 20), np.array(y, float)
    y[rng.integers(len(y))] += size * spread
    return size, y
