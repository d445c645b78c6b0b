"""Blind deconvolution: recover discrete symbols that an unknown channel has blurred."""

from smcjax.models.deconvolution.alphabets import align, pam, psk, qam
from smcjax.models.deconvolution.coarse import coarse_start
from smcjax.models.deconvolution.gibbs import gibbs_start
from smcjax.models.deconvolution.model import BlindDeconvolution
from smcjax.models.deconvolution.offline import deconvolve
from smcjax.models.deconvolution.online import Equalizer

__all__ = [
    "BlindDeconvolution",
    "Equalizer",
    "align",
    "coarse_start",
    "deconvolve",
    "gibbs_start",
    "pam",
    "psk",
    "qam",
]
