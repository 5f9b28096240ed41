"""pypowsybl's units, loads, boundary injections and DC lines."""

from collections.abc import Iterator, Mapping
from math import acos, inf, isfinite, isnan, nan, tan
from typing import Any

from flexclear.data_lake.decoding.technology import technology
from flexclear.data_lake.grids.exchange.branches import label
from flexclear.data_lake.grids.exchange.buses import Bus, Layout, Terminal

_NO_LEAST_MW = -9000.0  # files write -9999 or the like where a unit has no minimum
_KINDS = {"SOLAR": "pv", "WIND": "wind"}
_STAND_FOR_A_GRID = ("ExternalNetworkInjection", "EquivalentInjection")
_CLASS = "CGMES.originalClass"

Row = dict[str, Any]  # of grid_generators or grid_injections, but with a Bus; a unit has its `id` and `name` too


def _given(*values: float) -> float:
    return next((value for value in values if not isnan(value)), 0.0)


def _classes(layout: Layout, kind: str) -> Mapping[str, str]:
    return dict(layout.table(kind).get(_CLASS, {}).items())


def units(layout: Layout) -> Iterator[Row]:
    """Generators and batteries; and static var compensators, as units that give no MW."""
    classes = _classes(layout, "generators")
    for row in layout.table("generators").itertuples():
        kind = technology(row.name) if row.energy_source == "OTHER" else _KINDS.get(row.energy_source, "other")
        unit = _unit(layout, row, "generator", row.target_p, row.target_q, row.min_p, row.max_p) | {"kind": kind}
        unit["is_a_grid"] = classes.get(row.Index) in _STAND_FOR_A_GRID
        yield unit | _voltage_control(layout, row, row.voltage_regulator_on, _reactive_range(row))
    for row in layout.table("batteries").itertuples():
        yield _unit(layout, row, "battery", row.target_p, row.target_q, row.min_p, row.max_p)
    for row in layout.table("static_var_compensators").itertuples():
        holds = row.regulating and row.regulation_mode == "VOLTAGE"
        drawn_mvar = _given(row.q, row.target_q) if holds or not row.regulating else row.target_q
        unit = _unit(layout, row, "static var compensator", 0.0, -drawn_mvar if row.regulating else 0.0, 0.0, 0.0)
        square = unit["bus"].kv ** 2
        yield unit | _voltage_control(layout, row, holds, (row.b_min * square, row.b_max * square))
    for row in layout.table("vsc_converter_stations").itertuples():
        if row.voltage_regulator_on:  # its MW are among the fixed injections
            unit = _unit(layout, row, "converter", 0.0, -_given(row.q), 0.0, 0.0)
            yield unit | _voltage_control(layout, row, True, _reactive_range(row))


def _unit(layout: Layout, row: Any, what: str, p_mw: float, q_mvar: float, low_mw: float, high_mw: float) -> Row:
    terminal, q_mvar = Terminal(row.Index), _given(q_mvar) + 0.0
    return {
        "id": row.Index,
        "name": row.name,
        "bus": layout.at[terminal],
        "kind": "other",
        "in_service": layout.closed[terminal],
        "p_mw": p_mw + 0.0,
        "q_mvar": q_mvar,
        "p_min_mw": _finite(low_mw if low_mw > _NO_LEAST_MW else min(p_mw, 0.0, high_mw)),
        "p_max_mw": _finite(high_mw),
        "q_min_mvar": q_mvar,
        "q_max_mvar": q_mvar,
        "v_set_pu": nan,
        "element": label(what, row),
        "balances": what == "generator",  # whether it could
    }


def _finite(limit: float) -> float:
    """pypowsybl writes the largest number that there is for no limit."""
    return limit if abs(limit) < 1e30 else limit * inf


def _reactive_range(row: Any) -> tuple[float, float]:
    low, high = row.min_q_at_target_p, row.max_q_at_target_p
    return _finite(_given(low, row.min_q, -inf)), _finite(_given(high, row.max_q, inf))


def _voltage_control(layout: Layout, row: Any, holds: bool, mvar: tuple[float, float]) -> Row:
    """A unit holds its own bus. If the file has it hold another, it keeps the voltage that was solved at its own."""
    own = layout.at[Terminal(row.Index)]
    remote = bool(row.regulated_bus_id and row.bus_id and row.regulated_bus_id != row.bus_id)
    target_pu = row.target_v / (layout.kv_of(row.regulated_bus_id) if remote else own.kv)
    if remote and isfinite(own.v_pu):
        target_pu = own.v_pu
    if not holds:
        return {"v_wanted_pu": target_pu}
    return {"v_set_pu": target_pu, "q_min_mvar": mvar[0], "q_max_mvar": mvar[1], "remote": remote}


def injections(layout: Layout, boundary_points: Mapping[str, Bus]) -> Iterator[Row]:
    classes = _classes(layout, "loads")
    for row in layout.table("loads").itertuples():
        if layout.closed[terminal := Terminal(row.Index)]:
            bus, kind = layout.at[terminal], classes.get(row.Index)
            if kind == "EnergySource" or (kind == "AsynchronousMachine" and row.p0 < 0):
                yield _firm(bus, technology(row.name), -row.p0, -row.q0, label("source", row))
            elif row.p0 or row.q0:
                yield _firm(bus, "load", row.p0, row.q0, label("load", row))
    yield from _boundary_injections(layout, boundary_points)
    yield from _dc_lines(layout)


def _firm(bus: Bus, kind: str, p_mw: float, q_mvar: float, element: str) -> Row:
    power = {"p_mw": p_mw + 0.0, "q_mvar": q_mvar + 0.0, "nominal_mw": p_mw + 0.0}
    return {"bus": bus, "kind": kind, **power, "element": element}


def _boundary_injections(layout: Layout, points: Mapping[str, Bus]) -> Iterator[Row]:
    """What the grid beyond gives. Where the file holds that grid too, its half of the line takes the place of this."""
    lines, generation = layout.table("boundary_lines"), layout.table("boundary_lines_generation")
    for row in lines.itertuples():
        if layout.closed[Terminal(row.Index)] and not row.paired:
            p_mw, q_mvar = -row.p0, -row.q0
            if row.Index in generation.index:
                own = generation.loc[row.Index]
                p_mw, q_mvar = p_mw + _given(own["target_p"]), q_mvar + _given(own["target_q"])
            yield _firm(points[row.Index], "other", p_mw, q_mvar, label("boundary of line", row))


def _dc_lines(layout: Layout) -> Iterator[Row]:
    """The rectifier draws the schedule, and the inverter gives what the losses leave of it."""
    kinds = layout.table("lcc_converter_stations"), layout.table("vsc_converter_stations")
    stations = {row.Index: row for frame in kinds for row in frame.itertuples()}
    for line in layout.table("hvdc_lines").itertuples():
        ends = [stations[line.converter_station1_id], stations[line.converter_station2_id]]
        if not all(layout.closed[Terminal(end.Index)] for end in ends):
            continue
        rectifier, inverter = ends if line.converters_mode.startswith("SIDE_1_RECTIFIER") else reversed(ends)
        sent_mw = line.target_p * (1 - rectifier.loss_factor / 100)
        arrives_mw = (sent_mw - line.r * (sent_mw / line.nominal_v) ** 2) * (1 - inverter.loss_factor / 100)
        for end, p_mw in ((rectifier, -line.target_p), (inverter, arrives_mw)):
            if hasattr(end, "power_factor"):  # a line-commutated converter draws Mvar whichever way it works
                q_mvar = -abs(p_mw * tan(acos(end.power_factor))) if end.power_factor else 0.0
            else:
                q_mvar = 0.0 if end.voltage_regulator_on else _given(end.target_q)
            yield _firm(layout.at[Terminal(end.Index)], "other", p_mw, q_mvar, label("DC line", line))
