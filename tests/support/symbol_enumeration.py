"""Blind deconvolution by enumerating every symbol sequence, with dense Gaussian algebra."""

import dataclasses
import itertools

import numpy as np
from scipy import special, stats


@dataclasses.dataclass
class Exact:
    log_likelihood: float
    probabilities: np.ndarray
    channel_mean: np.ndarray
    channel_covariance: np.ndarray
    noise_variance: float


def channel_given(model, values, y, noise_variance):
    """log p(y | x) and the taps' mean and covariance, for rows `values` of x[-q-1..T-1]."""
    taps, seen = model.order + 1, ~np.isnan(y)
    mean = np.broadcast_to(model.channel_mean, taps)
    prior = np.asarray(model.channel_covariance)
    prior = prior if prior.ndim == 2 else prior * np.eye(taps)
    design = np.stack([values[:, taps - j : taps - j + len(y)] for j in range(taps)], -1)[:, seen]
    cross = prior @ design.conj().mT
    marginal = design @ cross + noise_variance * np.eye(seen.sum())
    inverse, residual = np.linalg.inv(marginal), y[seen] - design @ mean
    distance = np.einsum("ni,nij,nj->n", residual.conj(), inverse, residual).real
    if np.iscomplexobj(values):
        log_density = -distance - np.linalg.slogdet(np.pi * marginal)[1]
    else:
        log_density = -(distance + np.linalg.slogdet(2 * np.pi * marginal)[1]) / 2
    gain = cross @ inverse
    return (
        log_density,
        mean + np.einsum("nij,nj->ni", gain, residual),
        prior - gain @ cross.conj().mT,
    )


def log_prior(model, paths):
    size = len(model.alphabet)
    law = np.full(size, 1 / size) if model.probabilities is None else np.array(model.probabilities)
    hits = np.eye(size)[paths]
    if law.ndim == 1:
        counts, first = hits.sum(1)[:, None], 0.0
    else:
        counts, first = np.einsum("nti,ntj->nij", hits[:, :-1], hits[:, 1:]), -np.log(size)
    if model.concentration is None:
        return first + special.xlogy(counts, law).sum((1, 2))
    rising = special.xlogy(1, special.poch(model.concentration * law, counts)).sum((1, 2))
    return first + rising - np.log(special.poch(model.concentration, counts.sum(2))).sum(1)


def noise_grid(model):
    """Nodes and log weights for the noise variance: the trapezoid rule in its logarithm."""
    if model.noise_dof is None:
        return [(model.noise_variance, 0.0)]
    prior = stats.invgamma(model.noise_dof / 2, scale=model.noise_dof * model.noise_variance / 2)
    nodes = np.exp(np.arange(-6, 8, 0.25))
    return list(zip(nodes, prior.logpdf(nodes) + np.log(0.25 * nodes), strict=True))


def enumerate_posterior(model, y):
    y, alphabet = np.asarray(y), np.asarray(model.alphabet)
    paths = np.array(list(itertools.product(range(len(alphabet)), repeat=len(y) + model.order + 1)))
    grid = noise_grid(model)
    parts = [channel_given(model, alphabet[paths], y, variance) for variance, _ in grid]
    log_fit, means, covariances = map(np.stack, zip(*parts, strict=True))
    variances, log_masses = np.transpose(grid)
    log_joint = log_fit + log_prior(model, paths) + log_masses[:, None]
    weights = special.softmax(log_joint)
    mean = np.einsum("gn,gni->i", weights, means)
    between = (means - mean)[..., None] * (means - mean)[..., None, :].conj()
    hits = np.eye(len(alphabet))[paths[:, model.order + 1 :]]
    return Exact(
        special.logsumexp(log_joint),
        np.einsum("n,ntk->tk", weights.sum(0), hits),
        mean,
        np.einsum("gn,gnij->ij", weights, covariances + between),
        weights.sum(1) @ variances,
    )
