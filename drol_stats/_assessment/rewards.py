"""The fitted model's reward in each source, under the target's covariates.

With û = f̂ − h for the robust model, that reward is R_l = E_Q[2 û u_l − û²]. Writing u_l as û_l less
the error of the source's own model gives the estimate

    R̂_l = mean_Q(2 û û_l − û²) − 2 mean_l(w · û · (f̂_l − y)).

Given the fold models and the true ratio w it is unbiased, whatever the learner.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drol_stats._assessment.balance import Balance
from drol_stats._assessment.held_out import HeldOutSource, HeldOutTarget
from drol_stats._types import Array
from drol_stats._units import Units
from drol_stats._weights.program import minimise
from drol_stats._weights.region import Region

_NO_WEIGHT = 1e-7  # the solver's tolerance


class Reward(NamedTuple):
    estimate: float
    standard_error: float
    freedom: float
    """NaN if the source cannot stand for the target, so that there is no bound."""


def reward(
    source: HeldOutSource,
    balances: Sequence[Balance],
    target: HeldOutTarget,
    products: Array,
    demean: bool,
) -> Reward:
    """`balances` has one for each split, and `products` is the target's û · û_l for this source."""
    plug_in = 2 * products - target.u_squared
    estimates, influences, freedoms = [], [], []
    for u, residuals, balance in zip(source.u, source.own_residuals, balances, strict=True):
        units = balance.units
        if demean:
            u, residuals = units.centred(u), units.centred(residuals)
        bias = 2 * u * residuals
        estimates.append(target.units.mean(plug_in) - units.mean(bias))
        # The balanced moments' means are the target's. So the part of the bias that they explain
        # varies with the target's rows, and only the rest with the source's.
        slopes = _slopes(units, balance.moments, bias)
        freedom = units.effective_count - 1 - len(slopes)
        of_source = _influence(units, balance.moments @ slopes - bias, freedom)
        of_target = _influence(
            target.units, plug_in - balance.on_target @ slopes, target.units.effective_count - 1
        )
        influences.append(np.concatenate([of_source, of_target]))
        freedoms.append(min(freedom, target.units.effective_count - 1))
    codes = np.concatenate([source.unit_codes, target.unit_codes])
    by_unit = np.bincount(codes, np.mean(influences, axis=0))
    has_bound = all(balance.is_balanced for balance in balances)
    return Reward(
        float(np.mean(estimates)),
        float(np.linalg.norm(by_unit)),
        float(np.mean(freedoms)) if has_bound else np.nan,
    )


def _slopes(units: Units, moments: Array, values: Array) -> Array:
    """Of weighted least squares with an intercept."""
    roots = np.sqrt(units.shares)
    design = units.centred(moments) * roots[:, None]
    sizes = np.linalg.norm(design, axis=0)
    sizes[sizes == 0] = 1
    return np.linalg.lstsq(design / sizes, units.centred(values) * roots, rcond=1e-7)[0] / sizes


def _influence(units: Units, values: Array, freedom: float) -> Array:
    """What each row adds to the error of the mean, with the usual allowance for few units."""
    return units.shares * units.centred(values) * np.sqrt(units.effective_count / max(freedom, 1))


def worst_over(region: Region, rewards: Array) -> float:
    """The least Σ v_l · rewards_l for v in the region. A reward may be −∞."""
    if region.is_simplex:
        return float(rewards.min())
    flat, is_unbounded = np.zeros((len(rewards), len(rewards))), np.isinf(rewards)
    if is_unbounded.any():
        most = minimise(flat, -1.0 * is_unbounded, region).point
        if most @ is_unbounded > _NO_WEIGHT:
            return -np.inf
    finite = np.where(is_unbounded, 0.0, rewards)
    return float(minimise(flat, finite, region).point @ finite)
