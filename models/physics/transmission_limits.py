"""The limits of a transmission grid in one period: ratings, also after outages, angles, voltages and reactive power."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flexclear.models import tolerances
from flexclear.models.market.window import Period, Security
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.angle_limits import angle_limits_of
from flexclear.models.network.grid import Flags, Floats, Ints
from flexclear.models.network.outages import Outages, outages_of

# What passing a limit by a MW or Mvar costs, as a multiple of the value of lost load.
OVERLOAD_COST = 100.0  # the last resort, for flows that no shedding removes (a phase shifter's)
REACTIVE_COST = 1.0
POST_OUTAGE_COST = 0.1
_MARGIN_SHARE = 0.5  # of the cost of shedding, or of a post-outage overload
_LOAD_PER_VOLTAGE_TOLERANCE = 0.01  # load is shed for a voltage only if this share of it moves that by its tolerance
_FREE_BAND_PU = 0.05  # around a unit's set point, where its bus has no voltage limit
_NO_LIMITS_PU = 0.5, 1.5  # files write such values for none: pandapower writes 0 and 2
_TYPICAL_NODES = 3.0
_LEAST_LEFT = 0.01  # of a rating
_IN_WORDS = {
    "overload": "rating of",
    "angle": "angle limit of",
    "reactive": "reactive limit at",
    "undervoltage": "lower voltage limit at",
    "overvoltage": "upper voltage limit at",
}
INTACT = -1


class Kind(IntEnum):
    RATING = 0
    VOLTAGE = 1
    REACTIVE = 2
    ANGLE = 3


_KINDS = np.array(list(Kind))[:, None]


class HeadRange(NamedTuple):
    """The voltages of a node outside which a coupled feeder would have to shed."""

    node: int
    low_pu: float
    high_pu: float
    mw_per_pu: float  # that it would lose


class Limit(NamedTuple):
    """A quantity that must stay between two bounds."""

    kind: int
    at: int  # a branch end, as `Admittances` counts them, a node, or for an angle a branch
    outage: int = INTACT  # the branch after whose loss it holds
    margin: bool = False  # the same limit once more, tightened for forecast error
    head: int = -1  # or a voltage for a feeder's sake: which of the `heads`

    @property
    def firm(self) -> bool:
        """Whether to pass it does harm as things are, and not only if something happens."""
        return self.outage == INTACT and not self.margin


class LimitName(NamedTuple):
    element: str
    kind: str  # of the violation
    outage: str | None

    def __str__(self) -> str:
        after = f" after the loss of {self.outage}" if self.outage else ""
        return f"the {_IN_WORDS[self.kind]} {self.element}{after}"


@dataclass(frozen=True, eq=False)
class TransmissionState:
    """What the limits bound, by a power flow or by a linear model."""

    end_mva: Phasors  # into each branch at its from end, and then at its to end
    squares: Floats  # v² at each node
    supplied_mvar: Floats  # by the units at each node
    across_degree: Floats  # each branch


def as_arrays(limits: Sequence[Limit]) -> Ints:
    """The kind, place and outage of each."""
    return np.fromiter(chain.from_iterable(limits), np.int64).reshape(-1, len(Limit._fields)).T[:3]


@lru_cache(maxsize=16)
def _ratings(rated: bytes) -> tuple[Limit, ...]:
    """From a flag for each branch end. Period after period has the same."""
    return tuple(Limit(Kind.RATING, end) for end, flag in enumerate(rated) if flag)


class _Listed(NamedTuple):
    """Limits that every solution is held against, ready for that."""

    limits: list[Limit]
    arrays: Ints
    weights: sparse.csr_array
    low: Floats
    high: Floats
    size: Floats  # of which a share is passed


class TransmissionLimits:
    """Values are in MVA and Mvar, and a voltage's in v² times `typical_mw`, so that a solver finds them all alike.

    An angle's is about the MW that it drives. Without `ac` there are only ratings, which bound the MW. With it they
    bound the MVA at each end, and angles have limits. Only `voltages` adds the two kinds at nodes.
    """

    def __init__(self, period: Period, security: Security, *, ac: bool, voltages: bool = False) -> None:
        self.period, self.security, self.ac, self.voltages = period, security, ac, voltages
        self.heads: tuple[HeadRange, ...] = ()
        self.missed: Mapping[Limit, float] = {}  # the MVA by which the factors understate a flow after an outage
        grid = self.grid = period.transmission.grid
        self._branches, self.angles = len(grid.from_node), angle_limits_of(grid)
        ratings = np.array([grid.rating_from_mva, grid.rating_to_mva])
        self._rating = ratings.ravel() if ac else np.append(ratings.min(axis=0), np.full(self._branches, np.inf))
        self.by_current = np.tile(grid.rated_by_current & ac, 2)
        self.end_node = np.append(grid.from_node, grid.to_node)
        self._listed: dict[bool, _Listed] = {}
        self._margins: dict[tuple[Limit, int], float] = dict(period.transmission.margins)

    def with_heads(self, heads: Sequence[HeadRange]) -> "TransmissionLimits":
        changed = copy(self)
        changed.heads, changed._listed = (*self.heads, *heads), {}
        return changed

    def with_missed(self, missed: Mapping[Limit, float]) -> "TransmissionLimits":
        changed = copy(self)
        changed.missed, changed._listed = missed, {}
        return changed

    @cached_property
    def outages(self) -> Outages:
        return outages_of(self.grid, self.security.outages)

    @cached_property
    def _load_mw(self) -> float:
        networks = self.period.networks.values()
        return max(sum(float(abs(one.load_mw).sum() + abs(one.generation_mw).sum()) for one in networks), 1.0)

    @property
    def typical_mw(self) -> float:
        """A unit of power that suits the grid. The file's MVA base need not."""
        return _TYPICAL_NODES * self._load_mw / self.grid.size

    @cached_property
    def mvar_limits(self) -> Floats:
        """The least and the most that the units at each node can give."""
        limits = np.zeros((2, self.grid.size))
        for unit in self.period.generators:
            limits[:, unit.node] += unit.q_min_mvar, unit.q_max_mvar
        return limits

    @cached_property
    def set_pu(self) -> Floats:
        """The set point of each node that can regulate its voltage, or else of the reference node. NaN elsewhere."""
        found = np.where(self.mvar_limits[0] < self.mvar_limits[1], 1.0, np.nan)
        if np.isnan(found).all():
            found[self.grid.slack] = 1.0
        for unit in reversed(self.period.generators):
            if unit.v_set_pu is not None and not np.isnan(found[unit.node]):
                found[unit.node] = unit.v_set_pu
        return np.clip(found, self.grid.v_min_pu, self.grid.v_max_pu)

    @property
    def regulated(self) -> Flags:
        return ~np.isnan(self.set_pu)

    @cached_property
    def chosen_squares(self) -> Floats:
        """The least and the most v² that may be chosen for each regulated node."""
        low = np.where(self.grid.v_min_pu > _NO_LIMITS_PU[0], self.grid.v_min_pu, self.set_pu - _FREE_BAND_PU)
        high = np.where(self.grid.v_max_pu < _NO_LIMITS_PU[1], self.grid.v_max_pu, self.set_pu + _FREE_BAND_PU)
        return np.array([low, high])[:, self.regulated] ** 2

    @property
    def of_nodes(self) -> list[Limit]:
        """A regulated node's voltage is chosen within its limits, so there it is the reactive power that can pass."""
        if not self.voltages:
            return []
        bounded = ~self.regulated & ((self.grid.v_min_pu > 0) | np.isfinite(self.grid.v_max_pu))
        limited = self.regulated & np.isfinite(self.mvar_limits).any(axis=0)
        kinds = (Kind.VOLTAGE, bounded), (Kind.REACTIVE, limited)
        own = [Limit(kind, node) for kind, nodes in kinds for node in np.flatnonzero(nodes).tolist()]
        return own + [Limit(Kind.VOLTAGE, head.node, head=number) for number, head in enumerate(self.heads)]

    @cached_property
    def of_branches(self) -> list[Limit]:
        return list(_ratings(np.isfinite(self._rating).tobytes()))

    @cached_property
    def of_angles(self) -> list[Limit]:
        return [Limit(Kind.ANGLE, branch) for branch in np.flatnonzero(self.angles.limited & self.ac).tolist()]

    def of_near_angles(self, state: TransmissionState) -> list[Limit]:
        """Those that are half used. Many files give every branch a limit that it never comes near."""
        angles = self.angles
        doubled = 2 * state.across_degree - angles.idle
        near = (doubled <= angles.bounds[0]) | (doubled >= angles.bounds[1])
        return [Limit(Kind.ANGLE, branch) for branch in np.flatnonzero(near & self.ac).tolist()]

    @cached_property
    def of_margins(self) -> list[Limit]:
        limits = dict.fromkeys(limit for (limit, _), mw in self._margins.items() if mw > 0)
        return [limit._replace(margin=True) for limit in limits if self.holds(limit)]

    def margin(self, limit: Limit, side: int) -> float:
        """On its upper bound for side 1, and on its lower for -1."""
        return self._margins.get((limit._replace(margin=False), side), 0.0)

    def holds(self, limit: Limit) -> bool:
        if limit.kind == Kind.ANGLE:
            return self.ac and bool(self.angles.limited[limit.at])
        return self.voltages if limit.kind != Kind.RATING else bool(np.isfinite(self._rating[limit.at]))

    def bounds(self, limits: Sequence[Limit]) -> tuple[Floats, Floats]:
        kind, at, outage = as_arrays(limits)
        bounds = np.empty((2, len(at)))
        rated, voltage, reactive, angle = kind == _KINDS
        rating = self._rating[at[rated]] * np.where(outage[rated] == INTACT, 1.0, self.security.post_outage_rating)
        bounds[:, rated] = -rating, rating
        bounds[:, voltage] = self.grid.v_min_pu[at[voltage]], self.grid.v_max_pu[at[voltage]]
        bounds[:, reactive] = self.mvar_limits[:, at[reactive]]
        bounds[:, angle] = self.angles.bounds[:, at[angle]]
        for index, limit in enumerate(limits):
            if limit.head >= 0:
                bounds[:, index] = self.heads[limit.head][1:3]
            if limit.outage != INTACT and (mva := self.missed.get(limit._replace(margin=False))):
                bounds[:, index] *= max(1 - mva / bounds[1, index], _LEAST_LEFT)
            if limit.margin:
                low, high = bounds[:, index]
                up, down = (self.margin(limit, side) for side in (-1, 1))
                share = min((high - low) / (up + down), 1.0)  # margins that meet leave one value
                bounds[:, index] = low + share * up, max(high - share * down, low + share * up)
        bounds[:, voltage] = bounds[:, voltage] ** 2 * self.typical_mw
        bounds[:, angle] *= self.angles.mw_per_degree[at[angle]]
        return bounds[0], bounds[1]

    def costs(self, limits: Sequence[Limit]) -> Floats:
        """Of passing each by one unit, as a multiple of the value of lost load."""
        pu_per_unit = 1 / (2 * self.typical_mw)
        per_voltage = _LOAD_PER_VOLTAGE_TOLERANCE * self._load_mw / tolerances.VOLTAGE_PU * pu_per_unit
        of_margin = _MARGIN_SHARE * (POST_OUTAGE_COST if self.security.outages else 1.0)
        of_kind = OVERLOAD_COST, per_voltage, REACTIVE_COST, OVERLOAD_COST

        def cost(limit: Limit) -> float:
            if limit.margin:
                return of_margin * (per_voltage if limit.kind == Kind.VOLTAGE else 1.0)
            if limit.head >= 0:
                return self.heads[limit.head].mw_per_pu * pu_per_unit
            return of_kind[limit.kind] if limit.firm else POST_OUTAGE_COST

        return np.array([cost(limit) for limit in limits], dtype=float)

    def paid_as(self, limit: Limit) -> Limit:
        """A precaution at a branch's to end is paid for along with that at its from end."""
        return limit._replace(at=limit.at % self._branches) if limit.kind == Kind.RATING and not limit.firm else limit

    def paired(self, limits: Sequence[Limit]) -> Ints:
        """The places of each two of these that are paid for together."""
        first: dict[Limit, int] = {}
        pairs = [(first.setdefault(self.paid_as(limit), at), at) for at, limit in enumerate(limits) if not limit.firm]
        return np.array([pair for pair in pairs if pair[0] != pair[1]], dtype=np.int64).reshape(-1, 2)

    def tolerance(self, limits: Sequence[Limit], values: Floats) -> Floats:
        """By how much AC power flow may pass the bound that is nearer to each value."""
        kind, (low, high) = as_arrays(limits)[0], self.bounds([limit._replace(margin=False) for limit in limits])
        share = tolerances.RATING_SHARE * np.nan_to_num(
            abs(np.where(values - low < high - values, low, high)), posinf=0
        )
        least = tolerances.REACTIVE_SHARE * self.typical_mw * (kind != Kind.RATING)  # for a bound at or near 0
        return np.where(kind == Kind.VOLTAGE, 2 * tolerances.VOLTAGE_PU * self.typical_mw, np.maximum(share, least))

    def end_weights(self, limits: Sequence[Limit]) -> sparse.csr_array:
        """The flow that each rating bounds, as a sum over branch ends. Other limits have an empty row."""
        kind, at, outage = as_arrays(limits)
        rated, after, count = np.flatnonzero(kind == Kind.RATING), np.flatnonzero(outage != INTACT), self._branches
        ends, lost = at[after], outage[after]
        # Half from each end of the lost branch: what passes through it, without its own charging and losses.
        half = self.outages.factors[ends % max(count, 1), self.outages.column[lost]] * np.where(ends < count, 0.5, -0.5)
        cells = np.concatenate([rated, after, after]), np.concatenate([at[rated], lost, lost + count])
        return sparse.csr_array((np.concatenate([np.ones(len(rated)), half, -half]), cells), (len(at), 2 * count))

    def end_scale(self, squares: Floats) -> Floats:
        """A current rating holds at the actual voltage."""
        return np.where(self.by_current, np.sqrt(np.maximum(squares[self.end_node], tolerances.TINY)), 1.0)

    def values(self, limits: Sequence[Limit], state: TransmissionState) -> Floats:
        """A flow has the sign of its active power."""
        return self._values(as_arrays(limits), self.end_weights(limits), state)

    def _values(self, arrays: Ints, weights: sparse.csr_array, state: TransmissionState) -> Floats:
        (kind, at, _), flow = arrays, weights @ state.end_mva
        values = np.copysign(abs(flow), flow.real)
        if not self.ac and (kind == Kind.RATING.value).all():  # these are in MW, whatever the voltage
            return values
        rated, voltage, reactive, angle = kind == _KINDS
        values[angle] = (state.across_degree * self.angles.mw_per_degree)[at[angle]]
        values[rated] /= self.end_scale(state.squares)[at[rated]]
        values[reactive] = state.supplied_mvar[at[reactive]]
        values[voltage] = state.squares[at[voltage]] * self.typical_mw
        return values

    @cached_property
    def _exposed(self) -> tuple[Ints, Floats, Flags]:
        """The rated ends, their outage factors, and which of those outages make a limit of their own."""
        ends = np.flatnonzero(np.isfinite(self._rating))
        branches = ends % max(self._branches, 1)
        factors = self.outages.factors[branches] * np.where(ends < self._branches, 1.0, -1.0)[:, None]
        own = ((factors != 0) | (self.security.post_outage_rating < 1)) & (branches[:, None] != self.outages.lost)
        return ends, factors, own

    @property
    def rated_ends(self) -> Ints:
        return self._exposed[0]

    def shares_after_outages(self, flow_mva: Floats, scale: Floats, lost: Ints) -> Floats:
        """From the flow at each rated end after each of these outages, to its share of the post-outage rating."""
        ends = self.rated_ends
        shares = flow_mva / (scale * (self._rating[ends] * self.security.post_outage_rating)[:, None])
        shares[(ends % max(self._branches, 1))[:, None] == lost] = 0.0
        return shares

    def after_outages(self, state: TransmissionState) -> Floats:
        """Those shares by the factors, by rated end and outage."""
        (ends, factors, _), lost = self._exposed, self.outages.lost
        own, through = state.end_mva[ends], (state.end_mva[lost] - state.end_mva[lost + self._branches]) / 2
        flow = abs(own.real[:, None] + factors * through.real)
        if self.ac:
            flow = np.sqrt(flow**2 + (own.imag[:, None] + factors * through.imag) ** 2)
        return self.shares_after_outages(flow, self.end_scale(state.squares)[ends, None], lost)

    def worst_of(self, shares: Floats, loading: float, most: int | None = None) -> dict[Limit, float]:
        """The post-outage ratings whose share is above `loading`, the worst first: at most `most` for each end."""
        rows, columns = np.nonzero(shares > loading)
        order = np.argsort(-shares[rows, columns], kind="stable")
        order = order if most is None else order[rank_among_equals(rows[order]) < most]
        rows, columns = rows[order], columns[order]
        found = self.rated_ends[rows].tolist(), self.outages.lost[columns].tolist(), shares[rows, columns].tolist()
        return {Limit(Kind.RATING, end, outage): share for end, outage, share in zip(*found, strict=True)}

    def of_outages(self, state: TransmissionState, loading: float, most: int | None = None) -> list[Limit]:
        if not self.security.outages:
            return []
        return list(self.worst_of(self.after_outages(state) * self._exposed[2], loading, most))

    def every_outage(self) -> list[Limit]:
        own = self.worst_of(self._exposed[2].astype(float), 0.0) if self.security.outages else {}
        return list({**own, **self.missed})

    def reached(self, state: TransmissionState, *, precautions: bool = True) -> list[Limit]:
        """The limits that a state comes to or passes: of each sort, the worst first."""
        if precautions not in self._listed:
            limits = [*self.of_branches, *self.of_angles, *self.of_nodes]
            limits += [*self.of_margins, *self.missed] if precautions else []
            arrays, (low, high) = as_arrays(limits), self.bounds(limits)
            size = np.where(arrays[0] == Kind.RATING, np.maximum(high, -low), self.typical_mw).clip(tolerances.TINY)
            self._listed[precautions] = _Listed(limits, arrays, self.end_weights(limits), low, high, size)
        limits, arrays, weights, low, high, size = self._listed[precautions]
        values = self._values(arrays, weights, state)
        beyond = np.maximum(values - high, low - values)
        found = np.flatnonzero(beyond > -tolerances.NEAR_RATING_MW)
        worst = found[np.argsort(-beyond[found] / size[found], kind="stable")]
        after = self.of_outages(state, 1 - tolerances.NEAR_RATING_SHARE) if precautions else []
        return list(dict.fromkeys([limits[index] for index in worst] + after))

    def per_degree(self, limit: Limit) -> float:
        """What an angle's value is for one degree; 1 for the other kinds."""
        return float(self.angles.mw_per_degree[limit.at]) if limit.kind == Kind.ANGLE else 1.0

    def name(self, limit: Limit, upper: bool) -> LimitName:
        grid = self.grid
        if limit.kind == Kind.RATING:
            outage = None if limit.outage == INTACT else grid.branch_name(limit.outage)
            return LimitName(grid.branch_name(limit.at % self._branches), "overload", outage)
        if limit.kind == Kind.ANGLE:
            return LimitName(grid.branch_name(limit.at), "angle", None)
        voltage = "overvoltage" if upper else "undervoltage"
        return LimitName(grid.bus_name(limit.at), voltage if limit.kind == Kind.VOLTAGE else "reactive", None)


def rank_among_equals(groups: Ints) -> Ints:
    """How many entries before each have the same value."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), dtype=np.int64)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks
