"""From a grid file's validated tables to what the models take: a Grid, its generators and its fixed injections."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.grids.topology import (
    groups,
    head_units,
    name_buses,
    parts,
    reference_buses,
    running_units,
    within_a_turn,
)
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.data_lake.schemas.input_tables import FORECAST_KINDS
from flexclear.models.market.window import Generator
from flexclear.models.network.grid import Floats, Grid, Ints
from flexclear.models.physics.generator_limits import UNLIMITED_MW
from flexclear.tasks.grids.override_book import BranchOverride
from flexclear.tasks.grids.units import file_units

# Stands in for a transmission reactance of 0, by which the P-θ model would divide.
_LEAST_REACTANCE_PU = 1e-5
# Cases write a jumper as a line of almost no impedance, across which rounding swamps the power flow.
_JUMPER_PU = 1e-8
_WEIGHT_OF_REFERENCE = 0.5
_NO_PLANTS = ("storage", "dcline", "DC line")


def bus_numbers(tables: GridTables) -> list[int]:
    """The buses that forecasts, bids and generators may name."""
    buses = tables.buses
    return sorted(buses["bus"].to_numpy()[buses["in_service"].to_numpy() & ~buses["star_point"].to_numpy()].tolist())


def outside_points(tables: GridTables) -> list[int]:
    """Those beyond the grid's own buses, at which the file has other grids inject."""
    buses = tables.buses
    return sorted(buses["bus"][buses["in_service"] & buses["outside"].eq(True)].tolist())


def circuits_between(tables: GridTables, one: int, other: int, circuit: int | None) -> Ints:
    """The positions in `tables.branches` of that circuit between two buses, or of all of them."""
    start, end = tables.branches["from_bus"].to_numpy(), tables.branches["to_bus"].to_numpy()
    found = np.flatnonzero(((start == one) & (end == other)) | ((start == other) & (end == one)))
    if not len(found):
        near = sorted({*end[start == one].tolist(), *start[end == one].tolist()})
        hint = f"Bus {one} is joined to {name_buses(near)}." if near else f"No branch ends at bus {one}."
        raise InputError(tables.named(f"branch {one}-{other} is not in the grid file. {hint}"))
    if circuit is not None and not 1 <= circuit <= len(found):
        message = f"branch {one}-{other} has no circuit {circuit}. It has {len(found)}, numbered from 1."
        raise InputError(tables.named(message))
    return found if circuit is None else found[[int(circuit) - 1]]


def find_branch(tables: GridTables, override: BranchOverride) -> int:
    """The position in `tables.branches` of the one branch that a row means."""
    branches, ends = tables.branches, (override.from_bus, override.to_bus)
    label = f"branch {ends[0]}-{ends[1]}"

    def refusal(message: str) -> InputError:
        return InputError(Problem(tables.named(message), override.file, override.row, "unknown_branch"))

    try:
        found = circuits_between(tables, *ends, override.circuit)
    except InputError as error:
        raise refusal(str(error)) from None
    if len(found) > 1:
        raise refusal(f"{label} has {len(found)} circuits. Say which in a circuit column, with a row for each.")
    position = int(found[0])
    if override.rating_mva and branches["kind"].iloc[position] == "switch":
        raise refusal(f"{label} is a switch, which cannot have a rating. Rate a line or transformer beside it.")
    isolated = tables.buses["bus"][~tables.buses["in_service"] & tables.buses["bus"].isin(ends)].tolist()
    if override.in_service and isolated:
        raise refusal(f"{label} cannot be switched in while the grid file has {name_buses(isolated)} out of service.")
    return position


def _is_charged(branches: pd.DataFrame) -> pd.Series:
    return branches[["g_from_pu", "b_from_pu", "g_to_pu", "b_to_pu"]].ne(0).any(axis=1)


def is_switch(branches: pd.DataFrame) -> pd.Series:
    plain = (branches["kind"] == "line") & ~_is_charged(branches) & np.isinf(branches["rating_from_mva"])
    return (branches["kind"] == "switch") | (plain & (np.hypot(branches["r_pu"], branches["x_pu"]) < _JUMPER_PU))


def build_grid(
    name: str,
    tables: GridTables,
    *,
    feeder: bool,
    voltage_limits_pu: tuple[float, float] | None = None,
    overrides: Iterable[BranchOverride] = (),
) -> Grid:
    """The network in one switching state. It lacks the buses that this state cuts off."""
    branches = switched(tables, overrides)
    buses = tables.buses[tables.buses["in_service"] & tables.buses["bus"].isin(_supplied(tables, branches, feeder))]
    numbers = buses["bus"].to_numpy()
    for end in ("from", "to"):
        branches[f"{end}_closed"] &= branches[f"{end}_bus"].isin(numbers)
    branches = branches[branches["in_service"]]
    charged, switch = _is_charged(branches), is_switch(branches)

    # Closed switches make buses one node, and so does being a head of the same feeder.
    heads = reference_buses(tables) if feeder else np.array([_angle_reference(tables, buses)])
    joints = branches[switch & branches["from_closed"] & branches["to_closed"]]
    node = groups(numbers, np.r_[joints["from_bus"], heads], np.r_[joints["to_bus"], np.full_like(heads, heads[0])])
    node_of = pd.Series(node, index=numbers)
    size = int(node.max()) + 1

    # A branch that is open at one end matters only for its charging, which an inner node at that end keeps.
    closed_ends = branches["from_closed"].astype(int) + branches["to_closed"].astype(int)
    branches = branches[~switch & ((closed_ends == 2) | ((closed_ends == 1) & charged))]
    end_nodes = []
    for end in ("from", "to"):
        at = node_of.reindex(branches[f"{end}_bus"], fill_value=0).to_numpy(copy=True)
        opened = ~branches[f"{end}_closed"].to_numpy()
        at[opened] = size + np.arange(opened.sum())
        size += int(opened.sum())
        end_nodes.append(at)

    real, outside = ~buses["star_point"].to_numpy(), buses["outside"].eq(True).to_numpy()
    low, high = voltage_limits_pu or (buses["v_min_pu"].to_numpy()[real], buses["v_max_pu"].to_numpy()[real])
    v_min_pu, v_max_pu = np.zeros(size), np.full(size, np.inf)
    np.maximum.at(v_min_pu, node[real], low)
    np.minimum.at(v_max_pu, node[real], high)
    slack = int(node_of[heads[0]])
    if feeder:
        v_min_pu[slack], v_max_pu[slack] = 0.0, np.inf

    def column(key: str) -> np.ndarray:
        return branches[key].to_numpy(copy=True)

    return Grid(
        name=name,
        base_mva=tables.base_mva,
        nodes=dict(zip(numbers[real | outside].tolist(), node[real | outside].tolist(), strict=True)),
        slack=slack,
        v_min_pu=v_min_pu,
        v_max_pu=v_max_pu,
        shunt_mw=np.bincount(node, buses["shunt_mw"], size).astype(float),
        shunt_mvar=np.bincount(node, buses["shunt_mvar"], size).astype(float),
        from_node=end_nodes[0],
        to_node=end_nodes[1],
        from_bus=column("from_bus"),
        to_bus=column("to_bus"),
        circuit=column("circuit"),
        r_pu=column("r_pu"),
        x_pu=column("x_pu") if feeder else np.where(column("x_pu") == 0, _LEAST_REACTANCE_PU, column("x_pu")),
        shunt_from_pu=column("g_from_pu") + 1j * column("b_from_pu"),
        shunt_to_pu=column("g_to_pu") + 1j * column("b_to_pu"),
        tap=column("tap"),
        shift_rad=np.radians(within_a_turn(size, end_nodes[0], end_nodes[1], column("shift_degree"))),
        rating_from_mva=column("rating_from_mva"),
        rating_to_mva=column("rating_to_mva"),
        rated_by_current=column("rated_by_current"),
        angle_limits_degree=None if feeder else angle_limits(branches),
        outside=tuple(numbers[outside].tolist()),
    )


def angle_limits(branches: pd.DataFrame) -> Floats | None:
    """None if there are none."""
    limits = branches[["angle_min_degree", "angle_max_degree"]].to_numpy(float).T
    return None if np.isnan(limits).all() else np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)


def busless_grid(name: str) -> Grid:
    """One node with no number: a feeder that is wholly cut off, or the grid above a market with no transmission."""
    node: dict[str, Any] = dict.fromkeys(("v_min_pu", "shunt_mw", "shunt_mvar"), np.zeros(1))
    branches: dict[str, Any] = {
        **dict.fromkeys(("from_node", "to_node", "from_bus", "to_bus", "circuit"), np.zeros(0, np.int64)),
        **dict.fromkeys(("r_pu", "x_pu", "tap", "shift_rad", "rating_from_mva", "rating_to_mva"), np.zeros(0)),
        **dict.fromkeys(("shunt_from_pu", "shunt_to_pu"), np.zeros(0, complex)),
        "rated_by_current": np.zeros(0, bool),
    }
    return Grid(name=name, base_mva=1.0, nodes={}, slack=0, v_max_pu=np.full(1, np.inf), **node, **branches)


def switched(tables: GridTables, overrides: Iterable[BranchOverride]) -> pd.DataFrame:
    """The file's branches under these rows."""
    branches = tables.branches.reset_index(drop=True)
    for override in overrides:
        at = find_branch(tables, override)
        if override.rating_mva is not None:
            branches.loc[at, ["rating_from_mva", "rating_to_mva"]] = float(override.rating_mva) or np.inf
            branches.loc[at, "rated_by_current"] = False
        if override.in_service is not None:
            branches.loc[at, ["in_service", "from_closed", "to_closed"]] = bool(override.in_service)
    return branches


def _supplied(tables: GridTables, branches: pd.DataFrame, feeder: bool) -> np.ndarray:
    """The buses joined to a feeder's heads. Of a split transmission grid, its main part."""
    buses, part = parts(tables, branches)
    references = np.bincount(part, np.isin(buses, reference_buses(tables)))
    if feeder:
        return buses[references[part] > 0]

    def by_part(rows: pd.DataFrame, column: str) -> np.ndarray:
        return np.bincount(part, rows[column].clip(lower=0).groupby(rows["bus"]).sum().reindex(buses, fill_value=0.0))

    capacity_mw = by_part(tables.generators[running_units(tables)], "p_max_mw").clip(max=UNLIMITED_MW)
    load_mw = by_part(tables.injections[tables.injections["kind"] == "load"], "p_mw")
    # No one measure will do: a file's load may stand in forecasts, and its capacity in one slack.
    shares = sum(size / (size.sum() or 1.0) for size in (np.bincount(part), load_mw, capacity_mw))
    best = np.lexsort([shares + _WEIGHT_OF_REFERENCE * (references > 0), capacity_mw > 0])[-1]
    return buses[part == best]


def _angle_reference(tables: GridTables, supplied: pd.DataFrame) -> int:
    """The file's; or if that is cut off, the bus of the largest generator that is left."""
    units = tables.generators[running_units(tables) & tables.generators["bus"].isin(supplied["bus"])]
    largest = units.sort_values("p_max_mw", ascending=False, kind="stable")["bus"]
    return int(np.r_[supplied["bus"][supplied["reference"]], largest, supplied["bus"]][0])


def grid_generators(tables: GridTables, grid: Grid, demand_mw: float = np.inf) -> tuple[Generator, ...]:
    """A transmission grid's units as its file has them. One that is out has limits of 0."""
    return tuple(unit.generator(grid, demand_mw) for unit in file_units(tables).values() if unit.bus in grid.nodes)


def unpriced_generators(tables: GridTables) -> list[str]:
    """The units that can produce, and for which the grid file gives no cost."""
    units = tables.generators
    active = running_units(tables) & ((units["p_min_mw"] != 0) | (units["p_max_mw"] != 0) | units["slack"].eq(True))
    return units["generator"][active & units["no_load_cost"].isna()].tolist()


def grid_injections(tables: GridTables, *, feeder: bool) -> pd.DataFrame:
    """The file's firm power, one row for each bus and kind: bus, kind, p_mw, q_mvar, weight, dispatched_mw.

    `weight` spreads a network's total. It is p_mw, or the nominal size where the file has all of a kind at 0.
    `dispatched_mw` is the size of the PV or wind units that transmission dispatches, and is part of the weight.
    """
    units = tables.generators[running_units(tables) & ~(head_units(tables) & feeder)]
    size_mw = units["p_max_mw"].where(np.isfinite(units["p_max_mw"]), units["p_mw"])
    if feeder:
        units = units.assign(nominal_mw=size_mw, dispatched_mw=0.0)
    else:
        units = units.assign(p_mw=0.0, q_mvar=0.0, nominal_mw=0.0, dispatched_mw=size_mw.clip(lower=0))
        units = units[units["kind"].isin(FORECAST_KINDS)]
    units = units.assign(kind=units["kind"].replace("external", "other"))  # one that head_bus has passed over
    columns = ["bus", "kind", "p_mw", "q_mvar", "nominal_mw", "dispatched_mw"]
    firm = tables.injections.assign(dispatched_mw=0.0)[columns]
    firm = pd.concat([firm, units[columns]]) if len(units) else firm
    firm = (
        firm[firm["bus"].isin(bus_numbers(tables) + outside_points(tables))]
        .groupby(["bus", "kind"], as_index=False)
        .sum()
    )
    running = firm["p_mw"].ne(0).groupby(firm["kind"]).transform("any").astype(bool)
    weight = firm["p_mw"].where(running, firm["nominal_mw"]) + firm["dispatched_mw"]
    return firm.assign(weight=weight).drop(columns="nominal_mw")


def unknown_plants(tables: GridTables, *, feeder: bool) -> dict[int, str]:
    """By bus, something that the file has generating a fixed amount, with nothing to say whether it is PV or wind."""
    firm, units = tables.injections, tables.generators[running_units(tables) & ~(head_units(tables) & feeder)]
    fixed = (units["p_mw"] > 0) & feeder  # transmission's units change with its table
    plants = firm[(firm["kind"] == "other") & (firm["p_mw"] > 0) & ~firm["element"].str.startswith(_NO_PLANTS)]
    negative_loads = firm[(firm["kind"] == "load") & (firm["p_mw"] < 0)]
    found = negative_loads, plants, units[fixed & (units["kind"] == "other")]
    return {bus: element for rows in found for bus, element in zip(rows["bus"], rows["element"], strict=True)}


def head_voltage_pu(tables: GridTables) -> float:
    """The set point of the slack at the head, or else the voltage that the file records there."""
    set_points = tables.generators["v_set_pu"][head_units(tables)]
    if (set_points > 0).any():
        return float(set_points[set_points > 0].iloc[0])
    return float(tables.buses["v_pu"][tables.buses["bus"] == reference_buses(tables)[0]].iloc[0])
