"""The ensemble Kalman filter and the ensemble transform Kalman filter.

With N members, A holds the state's anomalies and S = R^(−1/2)·Y/√(N − 1) the scaled anomalies of
the predicted observations, one column per member. A taper divides each observation's variance by
its weight, so that every site has a small analysis of its own (Hunt, Kostelich and Szunyogh,
2007). Each is solved in the space of observations or of members, whichever is smaller. That
squares S, so where some observations are far more precise than the forecast, an SVD of S is used.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from filters.ensemble.localisation import Taper
from floe_env.errors import FloeError, unknown_name
from floe_env.physics.state import Array
from floe_env.runtime.arrays import Mask
from floe_env.runtime.limits import check_number

Operator = ArrayLike | Callable[[Array], ArrayLike]
# (A, S, innovations) to increments of A, each with a leading axis of sites.
_Solver = Callable[[Array, Array, Array], Array]

# Sites are solved in blocks of about this many numbers, which stay in the cache.
_BLOCK = 2**16
# Limits on the entries of S. Past the first, S·Sᵀ would round away the less precise observations.
# Past the second so would the SVD, so the observation's noise is raised to meet that limit.
_SHARP, _EXACT = 1e3, 1e8


def enkf(
    ensemble: ArrayLike,
    observation: ArrayLike,
    operator: Operator,
    noise: ArrayLike,
    *,
    rng: np.random.Generator,
    inflation: float = 1.0,
    taper: Taper | None = None,
) -> Array:
    """The analysis ensemble of the EnKF with perturbed observations (Burgers et al., 1998).

    Member i moves by K·(y + εᵢ − h(xᵢ)), with K = A·Sᵀ(S·Sᵀ + I)⁻¹·R^(−1/2)/√(N − 1). The εᵢ are
    drawn from N(0, R) and centred, so they leave the mean alone.

    Args:
        ensemble: (members, sites), or (members, sites, variables).
        observation: (observations,).
        operator: A matrix (observations, sites·variables), or any function from the whole
            ensemble to its predicted observations, (members, observations).
        noise: The standard deviation of the observations' independent errors: one, or one each.
        rng: Draws the perturbations.
        inflation: Multiplies the anomalies after the analysis. 1 means none.
        taper: Localises the analysis. Without it, every observation reaches every site.
    """
    members, misfit = _prepare(ensemble, observation, operator, noise)
    perturbation = rng.standard_normal(misfit.shape)
    perturbation -= _mean(perturbation)
    analysis = _update(members, misfit, misfit + perturbation, taper, _gain)
    return inflate(analysis, inflation)


def etkf(
    ensemble: ArrayLike,
    observation: ArrayLike,
    operator: Operator,
    noise: ArrayLike,
    *,
    rng: np.random.Generator | None = None,
    inflation: float = 1.0,
    taper: Taper | None = None,
) -> Array:
    """The analysis ensemble of the ETKF (Bishop et al., 2001), or with a taper the local ETKF.

    This is a deterministic square-root update. The mean moves by the Kalman gain, and the
    anomalies become A·(I + Sᵀ·S)^(−1/2), with the symmetric root.

    The arguments are those of ``enkf``, except that ``rng`` is optional: with it, a
    random rotation that keeps mean and covariance mixes the members (Sakov and Oke, 2008).
    """
    members, misfit = _prepare(ensemble, observation, operator, noise)
    analysis = _update(members, misfit, _mean(misfit), taper, _transform)
    if rng is not None and not isinstance(rng, Unmixed):
        analysis = _rotate(analysis, rng)
    return inflate(analysis, inflation)


SCHEMES: dict[str, Callable[..., Array]] = {"enkf": enkf, "etkf": etkf}


class Unmixed(np.random.Generator):
    """A generator with which ``etkf`` applies no random rotation.

    A member's contacts are not among the analysed variables, and would not be rotated with it.
    """


def checked_filter(name: str) -> str:
    if not isinstance(name, str) or name.lower() not in SCHEMES:
        raise unknown_name("filter", name, SCHEMES)
    return name.lower()


def inflate(ensemble: Array, factor: float) -> Array:
    if factor == 1:
        return ensemble
    mean = ensemble.mean(axis=0)
    return mean + check_number("inflation", factor) * (ensemble - mean)


def all_of(mask: Mask) -> bool:
    """``mask.all()``, which takes several times as long on arrays this small."""
    return np.count_nonzero(mask) == mask.size


def _mean(rows: Array) -> Array:
    """As a column, without the overhead of ``mean``, which tells on small ensembles."""
    return np.add.reduce(rows, axis=1, keepdims=True) / rows.shape[1]


def _prepare(
    ensemble: ArrayLike, observation: ArrayLike, operator: Operator, noise: ArrayLike
) -> tuple[Array, Array]:
    """The checked ensemble, and (observations, members) misfits in units of the noise."""
    members = np.asarray(ensemble, dtype=np.float64)
    observed = np.atleast_1d(np.asarray(observation, dtype=np.float64))
    deviation = np.asarray(noise, dtype=np.float64)
    if members.ndim < 2 or len(members) < 2:
        raise FloeError(
            f"The ensemble has shape {members.shape}. Give (members, sites), with 2 or more rows."
        )
    if observed.ndim != 1 or deviation.shape not in ((), observed.shape):
        raise FloeError(
            f"The observation has shape {observed.shape} and its noise {deviation.shape}. "
            "Give a vector, and one standard deviation for all or one for each."
        )
    if not all_of((deviation > 0) & (deviation < np.inf)):
        raise FloeError("noise must be finite and above zero.")
    predicted = _predict(members, operator, len(observed))
    misfit = ((observed - predicted) / deviation).T
    if not (all_of(np.isfinite(misfit)) and all_of(np.isfinite(members))):
        raise FloeError(
            "The ensemble, the observation or the operator's result holds NaN or infinity. "
            "Leave missing observations out."
        )
    return members, np.ascontiguousarray(misfit)


def _predict(members: Array, operator: Operator, count: int) -> Array:
    if callable(operator):
        predicted = np.asarray(operator(members), dtype=np.float64)
        if predicted.shape != (len(members), count):
            raise FloeError(
                f"The operator returned shape {predicted.shape}. "
                f"It must return (members, observations) = {(len(members), count)}."
            )
        return predicted
    matrix, flat = np.asarray(operator, dtype=np.float64), members.reshape(len(members), -1)
    if matrix.shape != (count, flat.shape[1]):
        raise FloeError(
            f"The operator has shape {matrix.shape}. "
            f"Give (observations, state) = {(count, flat.shape[1])}, or a function."
        )
    return flat @ matrix.T


def _update(
    members: Array, misfit: Array, innovation: Array, taper: Taper | None, solve: _Solver
) -> Array:
    count, sites = members.shape[:2]
    if not len(misfit):
        return members.copy()
    root = np.sqrt(count - 1)
    spread, innovation = (_mean(misfit) - misfit) / root, innovation / root
    if np.count_nonzero(np.abs(spread) > _SHARP):
        widening = np.maximum(np.abs(spread).max(axis=1, keepdims=True) / _EXACT, 1.0)
        spread, innovation = spread / widening, innovation / widening
        solve = partial(_by_singular_values, transform=solve is _transform)
    anomalies = (members - members.sum(axis=0) / count).reshape(count, -1).T
    if taper is None:
        increment = solve(anomalies[None], spread[None], innovation[None])
        return members + increment[0].T.reshape(members.shape)

    if len(taper.index) != sites or np.count_nonzero(taper.index >= len(misfit)):
        raise FloeError(
            f"The taper does not fit {sites} sites and {len(misfit)} observations. "
            "Build it from one place for each."
        )
    local = np.ascontiguousarray(anomalies).reshape(sites, -1, count)
    increment, scales = np.zeros(local.shape), np.sqrt(taper.weight)[..., None]
    reached = np.logical_or.reduce(taper.weight, axis=1).nonzero()[0]
    size = max(1, _BLOCK // (count * taper.index.shape[1]))
    for first in range(0, len(reached), size):
        block = slice(first, first + size)
        rows = block if len(reached) == sites else reached[block]
        index, scale = taper.index[rows], scales[rows]
        near = scale * spread.take(index, axis=0), scale * innovation.take(index, axis=0)
        increment[rows] = solve(local[rows], *near)
    return members + increment.reshape(-1, count).T.reshape(members.shape)


def _gain(anomalies: Array, spread: Array, innovation: Array) -> Array:
    observations, members = spread.shape[1:]
    if observations <= members:
        precision = _plus_identity(spread @ spread.mT)
        return np.linalg.solve(precision, spread @ anomalies.mT).mT @ innovation
    precision = _plus_identity(spread.mT @ spread)
    return anomalies @ np.linalg.solve(precision, spread.mT @ innovation)


def _plus_identity(matrices: Array) -> Array:
    np.einsum("sii->si", matrices)[...] += 1
    return matrices


def _transform(anomalies: Array, spread: Array, innovation: Array) -> Array:
    observations, members = spread.shape[1:]
    few = observations <= members
    values, vectors = np.linalg.eigh(spread @ spread.mT if few else spread.mT @ spread)
    root = np.sqrt(1 + np.maximum(values, 0.0))[:, None]
    if few:
        # (I + SᵀS)^(−1/2) = I − SᵀU·diag(1/(ρ(1 + ρ)))·UᵀS, where I + S·Sᵀ = U·diag(ρ²)·Uᵀ.
        projected = anomalies @ spread.mT @ vectors
        shift = (projected / root**2) @ (vectors.mT @ innovation)
        return shift - (projected / (root * (1 + root))) @ vectors.mT @ spread
    projected = anomalies @ vectors
    shift = (projected / root**2) @ (vectors.mT @ (spread.mT @ innovation))
    return shift + (projected * (1 / root - 1)) @ vectors.mT


def _by_singular_values(
    anomalies: Array, spread: Array, innovation: Array, *, transform: bool
) -> Array:
    """What ``_gain`` or ``_transform`` gives, from S = U·diag(σ)·Vᵀ."""
    left, values, right = np.linalg.svd(spread, full_matrices=False)
    values, projected = values[:, None], anomalies @ right.mT
    shift = (projected * (values / (1 + values**2))) @ (left.mT @ innovation)
    return shift + (projected * (1 / np.hypot(1, values) - 1)) @ right if transform else shift


def _rotate(ensemble: Array, rng: np.random.Generator) -> Array:
    count = len(ensemble)
    orthogonal, triangle = np.linalg.qr(rng.standard_normal((count - 1, count - 1)))
    orthogonal *= np.sign(np.diag(triangle))
    # A reflection takes the mean to the first row, which the rotation then leaves alone.
    normal = np.full((count, 1), 1 / np.sqrt(count))
    normal[0] -= 1
    normal *= np.sqrt(2) / np.linalg.norm(normal)
    flat = ensemble.reshape(count, -1)
    flat = flat - normal @ (normal.T @ flat)
    flat[1:] = orthogonal @ flat[1:]
    return (flat - normal @ (normal.T @ flat)).reshape(ensemble.shape)
