"""A pandapower network as grid tables."""

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flexclear.data_lake.decoding.technology import technology
from flexclear.data_lake.grids.costs import Cost, cost_rows, curve_text, piecewise_cost, polynomial_cost
from flexclear.data_lake.grids.pandapower_branches import XWARD_SOURCE_SHARE, branches, star_buses, xward_sources
from flexclear.data_lake.grids.pandapower_elements import Elements, Net
from flexclear.data_lake.grids.pandapower_files import NetFile
from flexclear.data_lake.grids.topology import name_buses, parts, running_units
from flexclear.data_lake.schemas import grid_tables
from flexclear.data_lake.schemas.grid_tables import GridTables, typed_frame

_READ = {"load", "sgen", "motor", "storage", "gen", "ext_grid", "shunt", "ward", "xward", "dcline"}
_READ |= {"switch", "line", "trafo", "trafo3w", "impedance", "measurement"}
_CONNECTION = re.compile(r"(\w+_)?bus(_dc\w*)?")
_VOLTAGE_DEPENDENCE = [f"const_{part}{power}_percent" for part in "zi" for power in ("", "_p", "_q")]
# Options that change pandapower's own power flow, and the values that we compute with.
_OPTIONS = {"trafo_model": "t", "trafo3w_losses": "hv", "consider_line_temperature": "false", "tdpf": "false"}
_COEFFICIENTS = ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur")


def net_tables(file: NetFile, name: str) -> GridTables:
    net = Net(file, name)
    bus = net["bus"]
    if not len(bus):
        net.fault(
            "there is no pandapower bus table in this file. A grid is a MATPOWER case, or is saved with "
            "pandapower.to_json or to_excel.",
            code="grid_format",
        )
        net.stop_on_errors()
    net.base_kv = pd.Series(bus.number("vn_kv", positive=True), index=bus.index)
    base_mva = net.parameter("sn_mva")
    _check_unmodelled(net)
    injections = _injections(net)
    generators, costs = _generators(net)
    tables = GridTables(
        buses=_buses(net, base_mva),
        branches=branches(net, base_mva),
        generators=generators,
        costs=costs,
        injections=injections,
    )
    net.stop_on_errors()
    return replace(tables, buses=_without_idle_islands(net, tables), warnings=tuple(dict.fromkeys(net.problems)))


def _check_unmodelled(net: Net) -> None:
    for table, frame in net.file.tables.items():
        if table not in _READ and len(frame) and any(_CONNECTION.fullmatch(str(column)) for column in frame.columns):
            elements = net[table]
            elements.refuse(
                elements.flag("in_service", True),
                "is of a kind that flexclear cannot model. Take it out of service, or put an equivalent in its place.",
                "grid_unsupported",
            )
    if count := len(net["controller"].in_service()):
        message = f"its controllers ({count}) are not run: taps and set points stay as the file has them."
        net.fault(message, code="grid_ignored", warning=True)
    dcline = net["dcline"].in_service()
    message = "is not dispatched, and holds no voltage: it stays at its p_mw, with no Mvar."
    dcline.refuse(np.ones(len(dcline), bool), message, "grid_ignored", warning=True)
    options = net["user_pf_options"]
    for option, value in _OPTIONS.items():
        if any(text.lower() not in ("", value) for text in options.text(option)):
            net.fault(
                f"user_pf_options sets {option}, but flexclear takes it as {value}.", code="grid_ignored", warning=True
            )


def _stacked(table: Any, sections: list[dict[str, Any]]) -> pd.DataFrame:
    frames = [pd.DataFrame(part) for part in sections if len(part["bus"])]
    return typed_frame(table, pd.concat(frames, ignore_index=True) if frames else {})


def _buses(net: Net, base_mva: float) -> pd.DataFrame:
    bus, shunt, trafo3w = net["bus"], net["shunt"].in_service(), net["trafo3w"]
    xward, sources = xward_sources(net)
    shunt.refuse(
        shunt.flag("step_dependency_table", False),
        "has step_dependency_table set, which cannot be modelled. Enter its values at the present step, and unset it.",
        "grid_unsupported",
    )
    scale = shunt.number("step", 1.0) * (shunt.kv() / shunt.number("vn_kv", shunt.kv(), positive=True)) ** 2
    drawn = np.zeros(len(bus), dtype=complex)
    position = net.base_kv.index.get_indexer
    np.add.at(drawn, position(shunt.bus()), (shunt.number("p_mw", 0.0) + 1j * shunt.number("q_mvar")) * scale)
    for ward in (net["ward"].in_service(), xward):
        np.add.at(drawn, position(ward.bus()), ward.number("pz_mw") + 1j * ward.number("qz_mvar"))
    gen = net["gen"].in_service()
    references = np.r_[net["ext_grid"].in_service().bus(), gen.bus()[gen.flag("slack", False)]]
    real = {
        "bus": bus.index,
        "in_service": bus.flag("in_service", True),
        "reference": np.isin(bus.index, references),
        "star_point": False,
        "base_kv": net.base_kv.to_numpy(),
        "base_mva": base_mva,
        "v_pu": 1.0,
        "v_min_pu": bus.number("min_vm_pu", 0.0),
        "v_max_pu": bus.number("max_vm_pu", np.inf),
        "shunt_mw": drawn.real,
        "shunt_mvar": 0 - drawn.imag,
        **bus.origin(),
        "outside": False,
        "bus_name": bus.names(),
    }
    stars = real | {
        "bus": star_buses(net),
        "in_service": True,
        "reference": False,
        "star_point": True,
        "base_kv": trafo3w.kv("hv_bus"),
        **dict.fromkeys(("v_min_pu", "shunt_mw", "shunt_mvar"), 0.0),
        "v_max_pu": np.inf,
        **trafo3w.origin(),
        "bus_name": None,
    }
    behind = {"bus": sources, "base_kv": xward.kv(), "shunt_mvar": -_source_mvar(xward), "outside": True}
    return _stacked(grid_tables.GRID_BUSES, [real, stars, stars | behind | xward.origin()])


def _source_mvar(xward: Elements) -> np.ndarray:
    """What an xward's source gives for each unit of E² - V²."""
    return xward.kv() ** 2 / (2 * XWARD_SOURCE_SHARE * xward.number("x_ohm", positive=True))


def _without_idle_islands(net: Net, tables: GridTables) -> pd.DataFrame:
    """Switchgear leaves spare bars dead, and a standby external grid apart. They are out of service, and no error."""
    buses, units = tables.buses, tables.generators
    numbers, part = parts(tables, tables.branches)
    plants = units["bus"][running_units(tables) & (units["kind"] != "external")]
    used = part[np.isin(numbers, np.r_[tables.injections["bus"], plants])]
    supplied = part[np.isin(numbers, buses["bus"][buses["reference"]])]
    if not len(supplied):
        return buses
    # In a file with no load, nothing tells a standby supply from the main one.
    kept = used if np.isin(supplied, used).any() else np.r_[used, supplied]
    idle = buses["bus"].isin(numbers[~np.isin(part, kept)])
    if named := buses["bus"][idle & ~buses["star_point"]].tolist():
        message = f"no load or plant is connected to {name_buses(named)}: taken as out of service."
        net.fault(message, code="grid_ignored", warning=True)
    return buses.assign(in_service=buses["in_service"] & ~idle)


def _technology(plants: Elements) -> list[str]:
    return [technology(*texts) for texts in zip(plants.text("type"), plants.text("name"), strict=True)]


def _dispatchable(sgen: Elements) -> np.ndarray:
    return sgen.flag("controllable", False) & ~np.isnan(sgen.number("max_p_mw", np.nan))


def _injections(net: Net) -> pd.DataFrame:
    load, motor, ward, sgen, storage = (net[t].in_service() for t in ("load", "motor", "ward", "sgen", "storage"))
    sgen = sgen.where(~_dispatchable(sgen))
    load.refuse(
        np.any([load.number(column, 0.0) != 0 for column in _VOLTAGE_DEPENDENCE], axis=0),
        "depends on the voltage, which cannot be modelled. Set its const_z and const_i percentages to 0.",
        "grid_unsupported",
    )

    def firm(elements: Elements, kind: Any, p_mw: np.ndarray, q_mvar: np.ndarray, size: Any = None) -> dict[str, Any]:
        scaling = elements.number("scaling", 1.0)
        power = {"p_mw": p_mw * scaling, "q_mvar": q_mvar * scaling, "nominal_mw": p_mw if size is None else size}
        return {"bus": elements.bus(), "kind": kind, **power, **elements.origin()}

    motor_mw = motor.number("pn_mech_mw") * motor.number("loading_percent", 100.0)
    motor_mw = motor_mw / motor.number("efficiency_percent", 100.0, positive=True)
    sgen_mw = sgen.number("p_mw")
    sgen_size = np.where(sgen_mw != 0, sgen_mw, sgen.number("sn_mva", 0.0))
    sections = [
        firm(load, "load", load.number("p_mw"), load.number("q_mvar", 0.0)),
        firm(motor, "load", motor_mw, motor_mw * np.tan(np.arccos(motor.number("cos_phi", positive=True)))),
        firm(ward, "load", ward.number("ps_mw"), ward.number("qs_mvar")),
        *_xward_injections(net),
        firm(sgen, _technology(sgen), sgen_mw, sgen.number("q_mvar", 0.0), sgen_size),
        firm(storage, "other", 0 - storage.number("p_mw"), 0 - storage.number("q_mvar", 0.0)),
        *_dc_lines(net["dcline"].in_service()),
    ]
    return _stacked(grid_tables.GRID_INJECTIONS, sections)


def _fixed(elements: Elements, buses: np.ndarray, kind: str, p_mw: Any, q_mvar: Any) -> dict[str, Any]:
    return {"bus": buses, "kind": kind, "p_mw": p_mw, "q_mvar": q_mvar, "nominal_mw": p_mw, **elements.origin()}


def _xward_injections(net: Net) -> list[dict[str, Any]]:
    xward, sources = xward_sources(net)
    return [
        _fixed(xward, xward.bus(), "load", xward.number("ps_mw"), xward.number("qs_mvar")),
        _fixed(xward, sources, "other", 0.0, _source_mvar(xward) * xward.number("vm_pu", positive=True) ** 2),
    ]


def _dc_lines(dcline: Elements) -> list[dict[str, Any]]:
    p_mw = dcline.number("p_mw")
    arrives_mw = abs(p_mw) * (1 - dcline.number("loss_percent", 0.0) / 100) - dcline.number("loss_mw", 0.0)
    ends = {"from_bus": np.where(p_mw > 0, -p_mw, arrives_mw), "to_bus": np.where(p_mw > 0, arrives_mw, p_mw)}
    return [_fixed(dcline, dcline.bus(end), "other", mw, 0.0) for end, mw in ends.items()]


def _generators(net: Net) -> tuple[pd.DataFrame, pd.DataFrame]:
    """External grids, then generators, then controllable static generators."""
    sgen = net["sgen"]
    groups = (net["ext_grid"], net["gen"], sgen.where(_dispatchable(sgen)))
    sections = []
    for units in groups:
        external, static = units.table == "ext_grid", units.table == "sgen"
        scaling = units.number("scaling", 1.0)
        p_mw, q_mvar = units.number("p_mw", 0.0) * scaling, units.number("q_mvar", 0.0) * scaling
        slack = external | units.flag("slack", False)
        free = slack | (units.flag("controllable", True) & ~np.isnan(units.number("max_p_mw", np.nan)))
        sections.append(
            {
                "generator": "",
                "bus": units.bus(),
                "kind": "external" if external else _technology(units),
                "in_service": units.flag("in_service", True),
                "p_mw": p_mw,
                "q_mvar": q_mvar,
                "p_min_mw": np.where(free, units.number("min_p_mw", np.where(slack, -np.inf, 0.0)), p_mw),
                "p_max_mw": np.where(free, units.number("max_p_mw", np.inf), p_mw),
                "q_min_mvar": units.number("min_q_mvar", q_mvar if static else -np.inf),
                "q_max_mvar": units.number("max_q_mvar", q_mvar if static else np.inf),
                "v_set_pu": np.nan if static else units.number("vm_pu", positive=True),
                "no_load_cost": np.nan,
                "slack": slack,
                "generator_name": units.names(),
                **units.origin(),
            }
        )
    generators = _stacked(grid_tables.GRID_GENERATORS, sections)
    generators["generator"] = [f"G{number + 1}" for number in range(len(generators))]
    position = {key: at for at, key in enumerate((units.table, index) for units in groups for index in units.index)}
    pieces = []
    curves = np.full(len(generators), None)
    for at, (cost, curve, label, row) in sorted(_costs(net, generators, position).items()):
        generators.loc[at, "no_load_cost"], curves[at] = cost.no_load, curve
        pieces += cost_rows(f"G{at + 1}", cost, label, row)
    kept = [net.idle_faults.get(unit) for unit in position]
    generators = generators.assign(curved_cost=curves, fault=kept)
    return typed_frame(grid_tables.GRID_GENERATORS, generators), typed_frame(
        grid_tables.GRID_COSTS, pd.DataFrame(pieces)
    )


def _costs(
    net: Net, generators: pd.DataFrame, position: dict[tuple[str, Any], int]
) -> dict[int, tuple[Cost, str | None, str, int | None]]:
    """By generator: its cost in pieces, its curve if it has one, and the label and row that gave it."""
    costs: dict[int, tuple[Cost, str | None, str, int | None]] = {}
    for table in (net["poly_cost"], net["pwl_cost"].where(net["pwl_cost"].text("power_type") != "q")):
        owners = list(zip(table.text("et"), table.number("element").tolist(), strict=True))
        if table.table == "poly_cost":
            curves = np.array([table.number(key, 0.0) for key in _COEFFICIENTS]).T.tolist()
        else:
            curves = table.cells("points")
        for line, (owner, curve, label, row) in enumerate(
            zip(owners, curves, table.origin()["element"], table.rows, strict=True)
        ):
            at, this, unit = position.get(owner), np.arange(len(table)) == line, f"{owner[0]} {owner[1]:g}"
            if at is None:
                table.refuse(this, f"is not used: {unit} is not dispatched. Offer it as a bid.", "grid_ignored", True)
            elif at in costs:
                table.refuse(this, f"is a second cost for {unit}. Keep one.", "grid_cost")
            elif table.table == "poly_cost":
                low, high = generators.loc[at, ["p_min_mw", "p_max_mw"]]
                costs[at] = (polynomial_cost(curve, low, high), curve_text(curve), label, row)
            elif cost := _stepped_cost(curve):
                costs[at] = (cost, None, label, row)
            else:
                table.refuse(this, "needs points [[from, to, price], …] that follow one another.", "grid_cost")
    return costs


def _stepped_cost(points: Any) -> Cost | None:
    try:
        start, end, price = np.array(json.loads(points) if isinstance(points, str) else points, dtype=float).T
        if not (np.isfinite([start, end, price]).all() and (end > start).all() and (start[1:] == end[:-1]).all()):
            return None
    except (TypeError, ValueError, IndexError, OverflowError, RecursionError):
        return None
    return piecewise_cost(np.r_[start[0], end], np.cumsum(np.r_[start[0] * price[0], (end - start) * price]))
