"""A market of kilowatts is cleared as one of megawatts, so that no tolerance, ours or a solver's, is large beside it.

The factor is a power of two, which changes no digit of a number on the way there and back.
"""

from dataclasses import replace
from functools import lru_cache
from math import ceil, log2
from typing import Any, TypeVar

from flexclear.models.market import results
from flexclear.models.market.forecast_errors import ForecastErrors, PeriodErrors
from flexclear.models.market.window import Bid, CutOff, Feeder, Generator, Network, Period, Room, Window
from flexclear.models.network.grid import Grid

T = TypeVar("T")

_SMALL_MW, _ORDINARY_MW = 1.0, 8.0  # of the largest load or generation at a bus
_NOT_POWER = "undervoltage", "overvoltage", "angle"  # kinds of limit
_INJECTIONS = "load_mw load_mvar generation_mw generation_mvar bids cut_off grid"
# The fields that are power or money, or that hold some. Prices, voltages and impedances in per unit stay as they are.
_SCALED: dict[type, str] = {
    Grid: "base_mva shunt_mw shunt_mvar rating_from_mva rating_to_mva",
    Bid: "quantity_mw min_quantity_mw room",
    Room: "turn_down_mwh turn_up_mwh",
    Generator: "p_min_mw p_max_mw breaks_mw no_load_cost ramp_up_mw_per_h ramp_down_mw_per_h q_min_mvar q_max_mvar "
    "schedule_mw",
    Network: _INJECTIONS,
    Feeder: _INJECTIONS,
    Period: "transmission generators feeders",
    Window: "periods initial_mw errors",
    ForecastErrors: "periods",
    PeriodErrors: "mw",
    results.Round: "lower_bound upper_bound",
    results.Activation: "bid mw",
    results.Shed: "mw",
    results.Violation: "value limit",
    results.Prices: "grid",
    results.PeriodResult: "activations dispatch_mw prices shedding tso_cost dso_cost",
    results.GridState: "grid p_mw q_mvar loss_mw",
    results.Margin: "margin kept",
    results.Exchange: "p_mw q_mvar scheduled_mw dso_cost dso_alone_cost later_cost compensation",
    results.BidOutcome: "bid tso_mw dso_mw dso_alone_mw deliverable_mw",
    results.Clearing: "objective lower_bound rounds periods before after exchanges violations outcomes "
    "dispatch_mvar imbalance_mw binding_limits margins margin_cost",
}


def factor_for(window: Window) -> float:
    """What brings a window to an ordinary size: 1 if it has one."""
    networks = (network for period in window.periods for network in period.networks.values())
    largest = max(max(abs(one.load_mw).max(), abs(one.generation_mw).max()) for one in networks)
    return 2.0 ** ceil(log2(_ORDINARY_MW / largest)) if 0 < largest < _SMALL_MW else 1.0


def scaled(value: T, factor: float) -> T:
    """A window or a clearing, or any part of one, with all its power and money times a factor."""
    return value if factor == 1 else _scaled(value, factor)


def _scaled(value: Any, factor: float) -> Any:
    if value is None or (isinstance(value, results.Violation | results.Margin) and value.kind in _NOT_POWER):
        return value
    if isinstance(value, results.BindingLimit):  # money for a voltage or an angle scales, and money for power does not
        return replace(value, price=value.price * factor) if value.kind in _NOT_POWER else value
    if isinstance(value, Grid):
        return _scaled_grid(value, factor)
    if type(value) in _SCALED:
        return _with_fields_scaled(value, factor)
    if isinstance(value, CutOff):
        return CutOff(value.bus, value.load_mw * factor, value.generation_mw * factor)
    if isinstance(value, tuple):
        return tuple(_scaled(part, factor) for part in value)
    if isinstance(value, dict):
        return {key: _scaled(part, factor) for key, part in value.items()}
    return value * factor


def _with_fields_scaled(value: Any, factor: float) -> Any:
    return replace(value, **{name: _scaled(getattr(value, name), factor) for name in _SCALED[type(value)].split()})


_scaled_grid = lru_cache(maxsize=2048)(_with_fields_scaled)  # so that its fingerprint is worked out once
