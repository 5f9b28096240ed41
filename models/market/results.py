"""What clearing a window gives. Costs are money for one interval, and prices are per MWh."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from flexclear.models.market.window import Bid
from flexclear.models.network.grid import Floats, Grid


class SolverError(RuntimeError):
    """No true solution was found: a solver failed, or the time ran out first."""


class MethodError(ValueError):
    """The method cannot be used: it does not fit the model, is not installed, or would take hours."""


@dataclass(frozen=True)
class Round:
    """The bounds on the objective after one round of a method."""

    ac_round: int
    number: int
    lower_bound: float  # -inf until there is one
    upper_bound: float  # inf until there is one
    seconds: float  # since the clearing began


@dataclass(frozen=True)
class Activation:
    network: str
    bid: Bid
    buyer: Literal["tso", "dso"]
    mw: float


@dataclass(frozen=True)
class Shed:
    network: str
    bus: int
    kind: Literal["load", "generation"]
    mw: float
    cut_off: bool = False  # by an outage, and not by the market: the bus is not in the interval's grid


@dataclass(frozen=True)
class Violation:
    """A limit passed. `value` and `limit` are pu for a voltage, degrees for an angle, and else MVA, MW or Mvar."""

    stage: Literal["before", "after"]
    network: str
    element: str  # "bus 18", "branch 1-2", "system"
    kind: str  # undervoltage, overvoltage, overload, reactive, angle, shortage, surplus, collapse
    value: float
    limit: float
    outage: str | None = None  # the branch whose loss would cause it


@dataclass(frozen=True)
class BindingLimit:
    """A transmission limit that is reached and has a price."""

    element: str
    kind: str  # of the violation that it prevents
    outage: str | None
    price: float  # what a MW, MVA, Mvar or degree more of it would save in an hour; for a voltage, 0.001 pu more


@dataclass(frozen=True)
class OutageResult:
    """What the loss of one transmission branch would do."""

    outage: str
    splits: bool  # the grid, so that it is neither secured nor studied
    element: str | None  # the branch that would be loaded most
    loading: float  # its flow, as a fraction of its post-outage rating; nan if there is none


@dataclass(frozen=True)
class Margin:
    """How far inside a limit the market aimed, for forecast error. In pu for a voltage, and else MVA, MW or Mvar."""

    network: str
    element: str
    kind: str  # of the violation that it guards against
    margin: float
    kept: float  # the part of it that did not have to give way
    outage: str | None = None


@dataclass(frozen=True, eq=False)
class Prices:
    """One network's prices, one entry a node: price = energy + congestion + dso_price.

    In a feeder, `energy` and `congestion` are the coupling bus's, times `import_factor`.
    """

    grid: Grid
    energy: Floats
    congestion: Floats
    dso_price: Floats  # the DSO's own cost of one more MW; 0 in transmission
    import_factor: Floats  # the change in import for one more MW, once the DSO has reacted; 1 in transmission
    losses: Floats  # the part of `congestion` that is due to losses in transmission

    @property
    def price(self) -> Floats:
        return self.energy + self.congestion + self.dso_price


@dataclass(frozen=True, eq=False)
class PeriodResult:
    """The decisions for one period of the window."""

    activations: tuple[Activation, ...]
    dispatch_mw: Mapping[str, float]  # every generator
    prices: tuple[Prices, ...]  # transmission, then each feeder
    shedding: tuple[Shed, ...]
    tso_cost: float
    dso_cost: float


@dataclass(frozen=True, eq=False)
class GridState:
    """Voltages and flows by AC power flow; in transmission with linear physics, by the linear model."""

    grid: Grid
    v_pu: Floats
    p_mw: Floats  # into each branch at its from end
    q_mvar: Floats
    loading: Floats  # a fraction of the rating, at the worse end; nan with no rating
    loss_mw: Floats | None = None  # of each branch; None in the linear model


@dataclass(frozen=True)
class Exchange:
    """A feeder in the binding interval."""

    feeder: str
    p_mw: float  # import, by AC power flow
    q_mvar: float
    scheduled_mw: float  # the import that the dispatch was balanced on
    dso_cost: float
    dso_alone_cost: float  # its bill had the TSO bought nothing, less `later_cost`, so that it adds up over time
    later_cost: float = 0.0  # by how much the energy levels that are left make the rest of the window dearer for it
    compensation: float = 0.0  # what the TSO pays it


@dataclass(frozen=True)
class BidOutcome:
    """What became of one valid bid in the binding interval, and the figures that say why."""

    network: str
    bid: Bid
    tso_mw: float
    dso_mw: float
    dso_alone_mw: float  # what the DSO would have bought had the TSO bought nothing
    direct_value: float  # of one more MW to the TSO, were the DSO not to react
    tso_value: float  # the same once the DSO has reacted; in the common market, to the single buyer
    dso_value: float  # of one more MW to the DSO
    held_by: str | None  # a feeder limit, reached, that more of this bid would pass
    relieves: str | None  # a feeder limit, reached, that this bid eases
    opposed: bool  # its bus was turned the other way (3k)
    deliverable_mw: float
    deliverable_limit: str | None  # what stops it short of its quantity
    tso_relieves: str | None = None  # the transmission limit that adds most to `direct_value`
    tso_held_by: str | None = None  # and the one that takes most from it
    # Offsets of intervals, 0 being the binding one, at whose end the plan leaves the bid's resource with no room:
    room_ends: int | None = None  # the first, in the bid's direction, so that more now would leave less for then
    makes_room_for: int | None = None  # the first, in the other direction, so that this bid gives it more for then


@dataclass(frozen=True, eq=False)
class Clearing:
    """A cleared window. `periods` matches Window.periods; the fields after it describe the binding interval."""

    model: str
    method: str
    status: Literal["optimal", "time_limit", "failed"]
    objective: float
    lower_bound: float
    rounds: tuple[Round, ...]
    seconds: float
    periods: tuple[PeriodResult, ...]
    before: tuple[GridState, ...]  # transmission, then each feeder that has a power flow
    after: tuple[GridState, ...]
    exchanges: tuple[Exchange, ...]
    violations: tuple[Violation, ...]
    outcomes: tuple[BidOutcome, ...]
    shed_for: tuple[tuple[str, str], ...]  # each (feeder, element) whose limit forced shedding
    secure: bool
    notes: tuple[str, ...] = ()  # what the operator should be told
    physics: Literal["linear", "ac"] = "linear"  # by which transmission was checked
    dispatch_mvar: Mapping[str, float] = field(default_factory=dict)  # of each generator, by AC power flow
    imbalance_mw: float = 0.0  # what that power flow needs at the reference bus, beyond the dispatch
    binding_limits: tuple[BindingLimit, ...] = ()
    outages: tuple[OutageResult, ...] = ()
    margins: tuple[Margin, ...] = ()
    margin_cost: float | None = None  # what the margins added to the costs of the TSO and the DSOs

    @property
    def binding(self) -> PeriodResult:
        return self.periods[0]

    @property
    def shed_mw(self) -> float:
        return sum(shed.mw for shed in self.binding.shedding if shed.kind == "load")

    @property
    def spilled_mw(self) -> float:
        return sum(shed.mw for shed in self.binding.shedding if shed.kind == "generation")
