"""From a snapshot of the inputs to the Window that the models clear."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, lru_cache
from pathlib import Path

from flexclear.data_lake import limits
from flexclear.data_lake.config.settings import TRANSMISSION, Settings
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.store.input_store import InputStore
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.data_lake.times import floor_time, show_time
from flexclear.models.market.window import Generator, Period, Room, Security, Window
from flexclear.models.network.grid import digest
from flexclear.tasks.grids.build import unknown_plants
from flexclear.tasks.grids.by_name import numbered
from flexclear.tasks.window.admission import RejectedBid, TrimmedBid
from flexclear.tasks.window.energy_book import EnergyBook
from flexclear.tasks.window.energy_count import Count
from flexclear.tasks.window.forecast_horizon import ForecastHorizon, MissingForecast, forecast_horizon
from flexclear.tasks.window.label_history import History, NoHistory
from flexclear.tasks.window.periods import PeriodBuilder
from flexclear.tasks.window.rooms import WindowRooms
from flexclear.tasks.window.series import Series, SeriesBook, SeriesValues

__all__ = ["AssembledWindow", "MissingForecast", "PeriodForecast", "WindowSource"]


@dataclass(frozen=True)
class PeriodForecast:
    """One period to be built: an interval, its forecast values, and its place in the window's tree."""

    start: datetime
    values: SeriesValues
    parent: int | None = None
    scenario: str | None = None
    probability: float = 1.0


@dataclass(frozen=True, eq=False)
class AssembledWindow:
    window: Window
    starts: tuple[datetime, ...]  # one a period
    notes: tuple[str, ...] = ()
    degraded: tuple[str, ...] = ()
    rejected: tuple[RejectedBid, ...] = ()  # in the binding interval, beyond those rejected as they were taken in
    trimmed: tuple[TrimmedBid, ...] = ()
    levels: tuple[tuple[Count, Room], ...] = ()  # of each resource with an energy limit, as the window begins

    @cached_property
    def fingerprint(self) -> str:
        """Of everything in the Window, and of what is stored about the bids that did not get into it."""
        window = self.window
        rejected = [(bid.provider, bid.bid_id, bid.reason) for bid in self.rejected]
        trimmed = [(bid.provider, bid.bid_id, bid.offered_mw, bid.price) for bid in self.trimmed]
        starting = sorted(window.initial_mw.items())
        rules = window.hours, window.value_of_lost_load, window.security, window.compensate_dso
        errors = [window.errors.fingerprint] if window.errors else []
        return digest(*rules, starting, rejected, trimmed, self.levels, *map(_digest, window.periods), *errors)


class WindowSource:
    """Assembles windows from one snapshot: its number in the market's lake, or one that is already open."""

    def __init__(self, folder: Path, settings: Settings, snapshot: int | Snapshot) -> None:
        if not isinstance(snapshot, Snapshot):
            store = InputStore(Path(folder) / "lake")
            snapshot = Snapshot(store, store.entries(snapshot))
        settings = numbered(settings, snapshot.grid(TRANSMISSION)) if settings.transmission else settings
        self.inputs, self.settings = snapshot, settings
        self.forecasts = SeriesBook(snapshot, "forecasts", settings)
        self.actuals = SeriesBook(snapshot, "actuals", settings)
        self.periods = PeriodBuilder(snapshot, settings)
        self._energy = EnergyBook(snapshot, settings)

    def window(
        self, start: datetime, look_ahead: int, history: History | None = None, *, hold_forecasts: bool = False
    ) -> AssembledWindow:
        """Raises MissingForecast if there is no binding interval, unless `hold_forecasts`."""
        horizon = self.horizon(start, look_ahead, hold_forecasts=hold_forecasts)
        parents = (None, *range(len(horizon.starts) - 1))
        steps = [PeriodForecast(*step) for step in zip(horizon.starts, horizon.values, parents, strict=True)]
        return self.assemble(steps, history, notes=horizon.notes, degraded=horizon.degraded)

    def horizon(self, start: datetime, look_ahead: int, *, hold_forecasts: bool = False) -> ForecastHorizon:
        """The forecast values of each interval of a window, as known at its gate closure, with gaps held."""
        settings = self.settings
        if not 1 <= look_ahead <= limits.MAX_LOOK_AHEAD:
            raise InputError(f"A window looks ahead from 1 to {limits.MAX_LOOK_AHEAD} intervals, not {look_ahead}.")
        if (aligned := floor_time(start, settings.interval)) != start:
            raise InputError(
                f"No {settings.interval_minutes}-minute interval starts at {show_time(start, settings.timezone)}. "
                f"The one that holds that time starts at {show_time(aligned, settings.timezone)}."
            )
        return forecast_horizon(self.forecasts, settings, aligned, look_ahead, hold_forecasts=hold_forecasts)

    def assemble(
        self,
        steps: Sequence[PeriodForecast],
        history: History | None = None,
        *,
        notes: Sequence[str] = (),
        degraded: Sequence[str] = (),
    ) -> AssembledWindow:
        """A window of these steps, the binding one first and each parent before its children."""
        settings, start, history = self.settings, steps[0].start, history or NoHistory()
        offers = {at: self.periods.offers(at, start) for at in sorted({step.start for step in steps})}
        rooms = WindowRooms(self._energy, settings, history, offers)
        built = [self.periods.build(one.start, one.values, start, history, rooms.intervals[one.start]) for one in steps]
        periods = [
            replace(
                one.period,
                offset=(step.start - start) // settings.interval,
                parent=step.parent,
                scenario=step.scenario,
                probability=step.probability,
            )
            for one, step in zip(built, steps, strict=True)
        ]
        periods = self.periods.in_force.with_same_generators(periods)
        starting = {**built[0].initial_mw, **history.dispatch(start - settings.interval)}
        initial_mw = {unit.name: float(starting[unit.name]) for unit in periods[0].generators if unit.name in starting}
        window = Window(tuple(periods), settings.hours, settings.value_of_lost_load, initial_mw, security_of(settings))
        return AssembledWindow(
            replace(window, compensate_dso=settings.compensate_dso),
            tuple(step.start for step in steps),
            (*notes, *built[0].notes, *rooms.notes, *self._counted_twice(start), *self._beside_retired_units(start)),
            (*degraded, *rooms.degraded),
            built[0].rejected,
            built[0].trimmed,
            rooms.levels,
        )

    def _counted_twice(self, start: datetime) -> Iterator[str]:
        """A note for each network in which a PV or wind forecast may be for a plant that it has as well."""
        for network, (own, plants) in self._infeed.items():
            if network == TRANSMISSION:
                units, _ = self.periods.in_force.units(self.periods.overrides(start, start))
                plants = plants | {one.bus: f"generator {one.data.name}" for one in units if one.is_fixed_and_unknown}
            if plants and (beside := [one for one in own if one.bus in plants]):
                more = f" The same goes for {len(beside) - 1:,} more series." if len(beside) > 1 else ""
                yield (
                    f"The forecast of {beside[0]} is added to {plants[beside[0].bus or 0]}, a fixed unit of unknown "
                    "kind. If they are one plant, it is counted twice: give its kind, as genfuel (MATPOWER), type "
                    f"(pandapower) or, in transmission, kind in the table of generators.{more}"
                )

    def _beside_retired_units(self, start: datetime) -> Iterator[str]:
        """A note if a forecast has no unit to cap, because the grid file has those of its kind there out."""
        if TRANSMISSION not in self._infeed:
            return
        units, _ = self.periods.in_force.units(self.periods.overrides(start, start))
        capped = {(one.kind, one.bus) for one in units if not one.retired}
        out = {(one.kind, one.bus): one.data.name for one in units if (one.kind, one.bus) not in capped}
        own = self._infeed[TRANSMISSION][0]
        beside = [(one, out[one.kind, one.bus]) for one in own if one.bus is not None and (one.kind, one.bus) in out]
        if beside:
            more = f" The same goes for {len(beside) - 1:,} more series." if len(beside) > 1 else ""
            yield (
                f"The forecast of {beside[0][0]} is taken as fixed infeed, although the grid file has generator "
                f"{beside[0][1]} there out of service. If they are one plant, set the forecast to 0, or bring the "
                f"unit into service.{more}"
            )

    @cached_property
    def _infeed(self) -> dict[str, tuple[list[Series], dict[int, str]]]:
        """By network, its PV and wind series, and the plants of unknown kind that are not transmission's units."""
        series = defaultdict(list)
        for one in self.forecasts.series:
            if one.kind != "load" and one.network in self.settings.networks:
                series[one.network].append(one)
        grid = self.inputs.grid
        return {name: (own, unknown_plants(grid(name), feeder=name != TRANSMISSION)) for name, own in series.items()}


def security_of(settings: Settings) -> Security:
    if (above := settings.transmission) is None:
        return Security()
    every = above.contingencies == "all"
    return Security(above.physics == "ac", "all" if every else above.listed_outages, above.post_outage_rating)


def _digest(period: Period) -> str:
    network = period.transmission
    feeders = [
        (feeder.fingerprint, feeder.pcc_node, feeder.coupled, sorted(feeder.anticipated_share.items()))
        for feeder in period.feeders
    ]
    power = network.load_mw, network.load_mvar, network.generation_mw, network.generation_mvar
    in_tree = period.offset, period.parent, period.scenario, period.probability
    units, cut_off = _digest_units(period.generators), [one.cut_off for one in period.networks.values() if one.cut_off]
    return digest(network.grid.fingerprint, *power, network.bids, units, feeders, in_tree, *cut_off)


@lru_cache(16)
def _digest_units(generators: tuple[Generator, ...]) -> str:
    return digest(generators)
