"""The loading of each branch after each outage, by AC power flow, and what the outage factors miss of it."""

from dataclasses import dataclass

import numpy as np

from flexclear.models import tolerances
from flexclear.models.network.ac_power_flow import Phasors, admittances
from flexclear.models.network.grid import Flags, Floats
from flexclear.models.network.outage_flows import voltages_after
from flexclear.models.physics.transmission_limits import INTACT, TransmissionLimits, TransmissionState

_NEAR = 0.9  # of a post-outage rating
_NEAREST_OUTAGES = 5  # of each branch end


@dataclass(frozen=True, eq=False)
class PostOutage:
    shares: Floats  # of its post-outage rating, by rated end and outage
    collapses: Flags  # by outage: it has no power flow, and its shares are those by the factors


def by_factors(limits: TransmissionLimits, state: TransmissionState) -> PostOutage:
    return PostOutage(limits.after_outages(state), np.zeros(len(limits.outages.lost), dtype=bool))


def by_power_flow(limits: TransmissionLimits, state: TransmissionState, voltages: Phasors) -> PostOutage:
    """The units hold their voltages, whatever reactive power that takes."""
    found, network, ends = by_factors(limits, state), admittances(limits.grid), limits.rated_ends
    lost, own, mutual = limits.outages.lost, network.own[ends, None], network.mutual[ends, None]
    for some, after in voltages_after(limits.grid, voltages, limits.regulated, lost):
        near = after[network.near[ends]]
        current = abs(own * near + mutual * after[network.far[ends]]) * limits.grid.base_mva
        flow = np.where(limits.by_current[ends, None], current, current * abs(near))
        found.collapses[some] = np.isnan(after[0])
        shares = limits.shares_after_outages(flow, np.ones(1), lost[some])
        found.shares[:, some] = np.where(found.collapses[some], found.shares[:, some], shares)
    return found


def corrected(
    limits: TransmissionLimits, state: TransmissionState, voltages: Phasors, within: float, loosen: bool
) -> TransmissionLimits | None:
    """The limits, tightened by what the factors miss here. None if they do already, to `within` of the tolerance.

    With `loosen`, a rating that was tightened by more than it now needs does not do either.
    """
    if not limits.security.outages:
        return None
    shares, allowed = by_power_flow(limits, state, voltages).shares, within * tolerances.RATING_SHARE
    passed, near = limits.worst_of(shares, 1.0), limits.worst_of(shares, _NEAR, _NEAREST_OUTAGES)
    guarded = [limit._replace(margin=False) for limit in limits.of_margins if limit.outage != INTACT]
    pairs = list(dict.fromkeys([*limits.missed, *passed, *near, *guarded]))
    rows = np.searchsorted(limits.rated_ends, [pair.at for pair in pairs])
    real = shares[rows, limits.outages.column[[pair.outage for pair in pairs]]]
    rating, flows = limits.with_missed({}).bounds(pairs)[1], limits.values(pairs, state)
    before, estimate = np.array([limits.missed.get(pair, 0.0) for pair in pairs]), abs(flows)
    planned = (estimate + before) / rating
    margins = np.array([limits.margin(pair, 1 if mva >= 0 else -1) for pair, mva in zip(pairs, flows, strict=True)])
    aims = np.array([np.ones(len(pairs)), 1 - margins / rating])
    too_loose = (real > aims + allowed) & (planned < aims + allowed)  # else it is known to be beyond securing
    too_tight = (before > allowed * rating) & (planned > aims - allowed) & (real < aims - tolerances.RATING_SHARE)
    if not (too_loose.any() or (loosen and too_tight.any())):
        return None
    missed = np.maximum(real * rating - estimate, before * (not loosen))
    return limits.with_missed({pair: mva for pair, mva in zip(pairs, missed.tolist(), strict=True) if mva > 0})
