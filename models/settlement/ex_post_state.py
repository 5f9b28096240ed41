"""The state that the grid was really in: measured injections, with what the market had decided."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.shedding import Shedding
from flexclear.models.market.results import GridState, Shed, Violation
from flexclear.models.market.window import Feeder, Network, Period, Security, Window
from flexclear.models.network.grid import Floats
from flexclear.models.physics.security_check import FeederFlow, SecurityCheck, flow_at, transmission_demand

_HEAD_ROUNDS = 6


@dataclass(frozen=True)
class Delivery:
    """Flexibility as far as it could be delivered: the change in demand at a bus."""

    network: str
    bus: int
    mw: float
    gives_up: str | None  # load, pv or wind, if it is a cut in one of them


@dataclass(frozen=True)
class Decisions:
    deliveries: Sequence[Delivery]
    shedding: Sequence[Shed]
    dispatch_mw: Mapping[str, float]
    # By feeder, its AC import less its schedule as it was cleared. The AC check accepted that, so it is no surprise.
    accepted_mw: Mapping[str, float]
    v_pu: Mapping[int, float]  # by transmission bus. With AC physics the units hold these


@dataclass(frozen=True, eq=False)
class ActualState:
    states: Mapping[str, GridState]  # a feeder that has no power flow is not here
    violations: tuple[Violation, ...]
    imports_mw: Mapping[str, float]
    imbalance_mw: float  # the system's demand less its dispatch


def actual_state(period: Period, security: Security, decided: Decisions) -> ActualState:
    """Feeders by AC power flow, and transmission by the physics that it was cleared on.

    The generators take up the imbalance in proportion to their room to move.
    """
    network, units = period.transmission, period.generators
    set_pu = np.full(network.grid.size, np.nan)
    for bus, node in network.grid.nodes.items():
        set_pu[node] = decided.v_pu.get(bus, np.nan)
    check = SecurityCheck(Window((period,), hours=1.0, security=security), set_pu)
    extra_mw, unserved_mw, surplus_mw = _changes(network, decided)
    dispatch = np.array([decided.dispatch_mw.get(unit.name, 0.0) for unit in units])
    low, high = np.array([(unit.p_min_mw, unit.p_max_mw) for unit in units]).reshape(-1, 2).T
    output_for = partial(_balanced, dispatch.clip(low, high), low, high)

    feeders = list(period.feeders)
    for _ in range(_HEAD_ROUNDS):
        flows = [_flow(feeder, decided) for feeder in feeders]
        imports = {flow.feeder.grid.name: flow.imported.real for flow in flows}
        scheduled = [mw - decided.accepted_mw.get(name, 0.0) for name, mw in imports.items()]
        demand = transmission_demand(period, scheduled) + extra_mw
        unserved = np.minimum(unserved_mw, np.maximum(demand + network.generation_mw, 0))
        demand += surplus_mw - unserved
        # The losses of a dispatch are known only so well.
        within_mw = max(
            tolerances.EX_POST_BALANCE_MW, tolerances.LOSS_SHARE * (dispatch.sum() - demand.sum()) * security.ac
        )
        found, _, needed = check.dispatched("after", flows, demand, output_for, unserved, within_mw)
        states = found.states
        known = ~np.isnan(states[0].v_pu)
        heads = [
            float(states[0].v_pu[f.pcc_node]) if f.coupled and known[f.pcc_node] else f.head_voltage_pu for f in feeders
        ]
        if all(
            abs(v_pu - f.head_voltage_pu) < tolerances.EX_POST_HEAD_VOLTAGE_PU
            for f, v_pu in zip(feeders, heads, strict=True)
        ):
            break
        feeders = [replace(feeder, head_voltage_pu=v_pu) for feeder, v_pu in zip(feeders, heads, strict=True)]

    # A branch that was cleared at its rating gets the same tolerance in transmission as in a feeder.
    violations = [
        one
        for one in found.violations
        if one.kind != "overload" or one.value > one.limit * (1 + tolerances.RATING_SHARE)
    ]
    by_name = {state.grid.name: state for state in states}
    return ActualState(by_name, tuple(violations), imports, needed - float(dispatch.sum()))


def _changes(network: Network, decided: Decisions) -> tuple[Floats, Floats, Floats]:
    """At each node, the flexibility delivered, the load to be shed and the generation to be spilled.

    An outage that became known later may have cut off the bus of any of them.
    """
    grid = network.grid
    extra, load, generation = np.zeros((3, grid.size))
    for delivery in decided.deliveries:
        if delivery.network == grid.name and delivery.bus in grid.nodes:
            extra[grid.nodes[delivery.bus]] += delivery.mw
    for shed in decided.shedding:
        if shed.network == grid.name and shed.bus in grid.nodes:
            (load if shed.kind == "load" else generation)[grid.nodes[shed.bus]] += shed.mw
    return extra, load, generation


def _flow(feeder: Feeder, decided: Decisions) -> FeederFlow:
    """No more can be shed than the flexibility left at a node."""
    extra, load, generation = _changes(feeder, decided)
    load_left, generation_left = feeder.load_mw.copy(), feeder.generation_mw.copy()
    for delivery in decided.deliveries:
        if delivery.network == feeder.grid.name and delivery.gives_up and delivery.bus in feeder.grid.nodes:
            left = load_left if delivery.gives_up == "load" else generation_left
            left[feeder.grid.nodes[delivery.bus]] -= abs(delivery.mw)
    cut = Shedding(np.minimum(load, load_left.clip(0)), np.minimum(generation, generation_left.clip(0)), np.zeros(0))
    return flow_at(feeder, cut.demand(feeder) + extra)


def _balanced(output: Floats, low: Floats, high: Floats, demand_mw: float) -> Floats:
    missing = demand_mw - output.sum()
    room = np.minimum(high - output if missing > 0 else output - low, 1e9)  # a unit may have no limit
    return output + np.sign(missing) * room * min(abs(missing) / room.sum(), 1.0) if room.any() else output
