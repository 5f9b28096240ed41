"""What a window is cleared from. Power is MW, prices are per MWh, and nodes index a Grid's arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Any, Literal, NamedTuple

from flexclear.models.market.forecast_errors import ForecastErrors
from flexclear.models.network.grid import Contingencies, Floats, Grid, digest

Direction = Literal["turn_up", "turn_down"]
VALUE_OF_LOST_LOAD = 10_000.0


@dataclass(frozen=True)
class Room:
    """The most that a resource can still give, net, in each direction. Bids with equal rooms draw on one count.

    They are all in one network.
    """

    provider: str
    resource: str
    turn_down_mwh: float
    turn_up_mwh: float
    efficiency: float = 1.0  # of the round trip
    since: int = 0  # the offset of the interval at which the count starts: 0, unless it is declared for a later one

    def after(self, down_mwh: float, up_mwh: float) -> "Room":
        """What is left once it has turned down and up by so much."""
        return replace(
            self,
            turn_down_mwh=max(self.turn_down_mwh - down_mwh + self.efficiency * up_mwh, 0.0),
            turn_up_mwh=max(self.turn_up_mwh - up_mwh + down_mwh / self.efficiency, 0.0),
        )


@dataclass(frozen=True)
class Bid:
    """A valid bid in one interval, already trimmed. Group names are the provider's own."""

    bid_id: str
    provider: str
    bus: int
    node: int
    kind: str  # dr, battery, pv, wind, other
    direction: Direction
    quantity_mw: float
    price: float
    min_quantity_mw: float = 0.0
    exclusive_group: str | None = None
    inclusive_group: str | None = None
    multipart_group: str | None = None
    resource: str | None = None  # the provider's name for the plant, by which it is ordered and metered
    technical_link: str | None = None  # kept with an activation, since it can rule out later bids
    room: Room | None = None  # if its resource has an energy limit

    @property
    def sign(self) -> int:
        """The change in demand for each MW bought."""
        return 1 if self.direction == "turn_up" else -1

    @property
    def shaped(self) -> bool:
        """Whether it needs a yes-or-no decision."""
        return bool(self.min_quantity_mw > 0 or self.exclusive_group or self.inclusive_group or self.multipart_group)


@dataclass(frozen=True)
class Generator:
    """A transmission unit in one interval. One that is out has all four output limits at 0.

    Its cost an hour is `no_load_cost` plus the integral from 0 of a rising step price: `prices[0]` below
    `breaks_mw[0]`, and so on to `prices[-1]` above `breaks_mw[-1]`.
    """

    name: str
    bus: int
    node: int
    p_min_mw: float
    p_max_mw: float
    prices: tuple[float, ...]
    breaks_mw: tuple[float, ...] = ()
    no_load_cost: float = 0.0
    ramp_up_mw_per_h: float = inf
    ramp_down_mw_per_h: float = inf
    q_min_mvar: float = 0.0
    q_max_mvar: float = 0.0
    v_set_pu: float | None = None
    schedule_mw: float | None = None  # its forward position, which only settlement uses

    def steps(self) -> list[tuple[float, float, float]]:
        """Each step's (from MW, to MW, price)."""
        edges = (-inf, *self.breaks_mw, inf)
        return list(zip(edges, edges[1:], self.prices, strict=False))

    def cost_per_hour(self, mw: float) -> float:
        cost = self.no_load_cost + self.prices[0] * mw
        for step, at_mw in enumerate(self.breaks_mw):
            if at_mw >= mw and at_mw >= 0:
                break
            cost += (self.prices[step + 1] - self.prices[step]) * (max(mw, at_mw) - max(0.0, at_mw))
        return cost


class CutOff(NamedTuple):
    """The forecast at a bus that an outage has left without supply. The bus is not in the interval's grid."""

    bus: int
    load_mw: float
    generation_mw: float


@dataclass(frozen=True, eq=False)
class Network:
    """A grid with its firm injections, one entry a node, and its bids, in one interval."""

    grid: Grid
    load_mw: Floats
    load_mvar: Floats
    generation_mw: Floats  # PV, wind and other fixed injections
    generation_mvar: Floats
    bids: tuple[Bid, ...] = ()
    cut_off: tuple[CutOff, ...] = field(default=(), kw_only=True)
    # Limits that are tightened for forecast error, each with by how much. Clearing works them out.
    margins: tuple[tuple[Any, float], ...] = field(default=(), kw_only=True)


@dataclass(frozen=True, eq=False)
class Feeder(Network):
    """A feeder in one interval. Its name is its grid's."""

    pcc_node: int = 0
    head_voltage_pu: float = 1.0
    coupled: bool = False  # the head follows the transmission bus (4e), and head_voltage_pu is a first guess
    anticipated_share: Mapping[Direction, float] = field(default_factory=dict)  # exogenous model; missing is 0
    value_of_lost_load: float = VALUE_OF_LOST_LOAD  # `Window.feeders` gives it the window's

    @cached_property
    def fingerprint(self) -> str:
        """Of all that the feeder's own problem depends on."""
        injections = (self.load_mw, self.load_mvar, self.generation_mw, self.generation_mvar)
        rules = (self.head_voltage_pu, self.value_of_lost_load, *self.margins)
        return digest(self.grid.fingerprint, *injections, self.bids, *rules)


@dataclass(frozen=True, eq=False)
class Period:
    """One interval of the window in one scenario. The transmission load leaves the feeders out."""

    transmission: Network
    generators: tuple[Generator, ...]
    feeders: tuple[Feeder, ...] = ()
    offset: int = 0  # intervals after the binding one
    parent: int | None = None  # the index of the period before it; None for the binding one
    scenario: str | None = None
    probability: float = 1.0

    @property
    def has_transmission(self) -> bool:
        """If not, `transmission` is one node with no bus, where one unit supplies the feeders at no cost."""
        return bool(self.transmission.grid.nodes)

    @cached_property
    def networks(self) -> dict[str, Network]:
        """By name: transmission, then each feeder."""
        networks = {network.grid.name: network for network in (self.transmission, *self.feeders)}
        if len(networks) <= len(self.feeders):
            raise ValueError("Two networks have the same name.")
        return networks


class Place(NamedTuple):
    """One network in one period."""

    period: int  # an index into Window.periods; 0 is the binding one
    network: str


@dataclass(frozen=True)
class Security:
    """What the transmission grid is held to."""

    ac: bool = False
    outages: Contingencies = ()
    post_outage_rating: float = 1.0


@dataclass(frozen=True, eq=False)
class Window:
    """Periods as a tree: the binding one first, and each parent before its children.

    Every period lists the same generators and feeders, in the same order.
    """

    periods: tuple[Period, ...]
    hours: float  # the length of an interval
    value_of_lost_load: float = VALUE_OF_LOST_LOAD
    initial_mw: Mapping[str, float] = field(default_factory=dict)  # a unit that is not here starts free
    security: Security = Security()
    errors: ForecastErrors | None = None  # if its limits are to have margins
    compensate_dso: bool = False  # the TSO pays each DSO any rise in its bill, and counts that when it buys

    @cached_property
    def feeders(self) -> dict[Place, Feeder]:
        value = self.value_of_lost_load
        return {
            Place(t, one.grid.name): one if one.value_of_lost_load == value else replace(one, value_of_lost_load=value)
            for t, period in enumerate(self.periods)
            for one in period.feeders
        }

    def network(self, place: Place) -> Network:
        return self.periods[place.period].networks[place.network]

    def places(self, period: int) -> list[Place]:
        """Transmission, then each feeder."""
        return [Place(period, name) for name in self.periods[period].networks]

    def feeder_places(self, period: int) -> list[Place]:
        return self.places(period)[1:]
