"""What a grid must be before a market is cleared on it. Every fault is reported at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from flexclear.data_lake import tolerances
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.grids.separate_parts import supplied_parts
from flexclear.data_lake.grids.topology import head_units, islands, name_buses, reference_buses, running_units
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.expectations.engine import Rule, Validator

_Severity = Literal["error", "warning"]
_SUPPLIES_NAMED = 8  # as many as name_buses lists


@dataclass(frozen=True)
class GridFile:
    tables: GridTables
    file: str
    feeder: bool


def _rule(expectation: str, code: str, message: str, severity: _Severity = "error", **arguments: Any) -> Rule:
    """The message is filled in from the row that fails."""
    title = f"Every element of a grid passes the check of {arguments['column'].replace('_', ' ')}."
    return Rule(code, expectation, arguments, title, lambda row: message.format(**row._asdict()), severity)


def _none(column: str, code: str, message: str, severity: _Severity = "error") -> Rule:
    """For a column that holds the offending value, and is empty where all is well."""
    return _rule("expect_column_values_to_be_null", code, message, severity, column=column)


def _between(column: str, code: str, message: str, **bounds: float) -> Rule:
    return _rule("expect_column_values_to_be_between", code, message, "error", column=column, **bounds)


def _positive(column: str, code: str, message: str, strict: bool = True) -> Rule:
    return _between(column, code, message, min_value=0, strict_min=strict)


_RULES = (
    _none("fault", "grid_value", "{fault}"),
    _none("not_a_number", "grid_value", "{element} has no usable number for {not_a_number}. Give it one."),
    _none("repeated_bus", "duplicate_bus", "{element} is listed more than once. Give each bus its own number."),
    _none("unknown_bus", "unknown_bus", "{element} is at bus {unknown_bus:.0f}, which is not in the bus table."),
    _none("loop", "grid_value", "{element} starts and ends at bus {loop:.0f}. Correct it or take it out of service."),
    _positive(
        "voltage_range_pu",
        "min_above_max",
        "{element} has a minimum voltage of {low:g} pu, above its maximum of {high:g}. Correct the limits.",
        strict=False,
    ),
    _positive(
        "output_range_mw",
        "min_above_max",
        "{element} has a minimum output of {low:g} MW, above its maximum of {high:g}. Correct the limits.",
        strict=False,
    ),
    _positive(
        "reactive_range_mvar",
        "min_above_max",
        "{element} has a minimum reactive output of {q_min_mvar:g} Mvar, above its maximum of {q_max_mvar:g}. "
        "Correct the limits.",
        strict=False,
    ),
    _between(
        "head_voltage_pu",
        "grid_value",
        "{element} sets the head's voltage to {head_voltage_pu:g}. Give it in per unit, between 0.5 and 1.5.",
        min_value=0.5,
        max_value=1.5,
    ),
    _positive("impedance_pu", "grid_value", "{element} has no impedance. Give it a small reactance, such as 1e-6 pu."),
    _positive("tap", "grid_value", "{element} has a ratio of {tap:g}, which must be above 0."),
    _positive("rating_mva", "grid_value", "{element} has a rating of {rating_mva:g} MVA. Correct it or leave it out."),
    _none(
        "no_reactance",
        "grid_reactance",
        "{element} has no reactance, which the transmission model needs. It is given 1e-5 pu.",
        "warning",
    ),
    _none(
        "voltage_control",
        "grid_ignored",
        "{element} does not hold its {voltage_control:g} pu: in a feeder it is fixed at the file's MW and Mvar.",
        "warning",
    ),
    _between(
        "price_rise",
        "grid_cost",
        "{element} gets cheaper at {from_mw:g} MW. A price must not fall as output rises.",
        min_value=-tolerances.SAME_PRICE,
    ),
)
_CHECKED = [rule.arguments["column"] for rule in _RULES]


def check_grids(grids: Sequence[GridFile], validator: Validator | None = None) -> list[list[Problem]]:
    """Each grid's errors and warnings, from one validation: a hundred feeders take little longer than one."""
    if not grids:
        return []
    frames = [part.assign(grid=at) for at, grid in enumerate(grids) for part in _elements(grid) if len(part)]
    elements = pd.concat([frame.dropna(axis=1, how="all") for frame in frames], ignore_index=True)
    elements = elements.reindex(columns=elements.columns.union([*_CHECKED, "row"]))
    found: list[list[Problem]] = [[] for _ in grids]
    failures = (validator or Validator()).failures("grids", elements[_CHECKED], _RULES)
    for rule, failed in zip(_RULES, failures, strict=True):
        severity: _Severity = "warning" if rule.severity == "warning" else "error"
        for row in elements.loc[failed].itertuples():
            line = None if pd.isna(row.row) else int(row.row)
            found[row.grid].append(Problem(rule.explain(row), grids[row.grid].file, line, rule.code, severity))
    return [
        [
            replace(problem, message=grid.tables.named(problem.message), file=grid.file)
            for problem in (*sorted(problems, key=lambda one: one.row or 0), *_whole_grid(grid), *grid.tables.warnings)
        ]
        for grid, problems in zip(grids, found, strict=True)
    ]


def _elements(grid: GridFile) -> list[pd.DataFrame]:
    """A row for each element, with the quantities that the rules look at. What does not apply is empty.

    What is out of service need not be valid, and has no row. Only a bus's number must be its own even then.
    """
    tables, transmission = grid.tables, not grid.feeder
    buses, branches, units, costs = tables.buses, tables.branches, tables.generators, tables.costs
    heads = reference_buses(tables) if grid.feeder else np.array([])
    running, dead = running_units(tables), buses["bus"][~buses["in_service"]]
    at_head = head_units(tables) & grid.feeder
    # A second unit at the head holds the voltage that it asks for, if that is the head's.
    held = units["bus"].isin(heads) & units["v_set_pu"].isin(units["v_set_pu"][at_head])
    fed = [branches[f"{end}_closed"] & ~branches[f"{end}_bus"].isin(dead) for end in ("from", "to")]
    impedant = branches["kind"] != "switch"
    rating = branches[["rating_from_mva", "rating_to_mva"]].min(axis=1, skipna=False)

    def rows(frame: pd.DataFrame, finite: list[str], given: list[str], **quantities: Any) -> pd.DataFrame:
        faulty = np.column_stack(
            [~np.isfinite(frame[name].to_numpy(float)) for name in finite]
            + [np.isnan(frame[name].to_numpy(float)) for name in given]
        )
        names = np.array([*finite, *given], dtype=object)
        unknown = np.full(len(frame), np.nan)
        for end in filter(frame.__contains__, ("bus", "from_bus", "to_bus")):
            unknown = np.where(frame[end].isin(buses["bus"]), unknown, frame[end])
        return pd.DataFrame(
            {
                "element": frame["element"],
                "row": frame["row"].astype(float),
                "not_a_number": np.where(faulty.any(axis=1), names[faulty.argmax(axis=1)], None),
                "unknown_bus": unknown,
                "fault": frame.get("fault"),
                **quantities,
            }
        )

    electrical = ["r_pu", "x_pu", "g_from_pu", "b_from_pu", "g_to_pu", "b_to_pu", "tap", "shift_degree"]
    limits = ["p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar"]
    return [
        pd.DataFrame(
            {"element": buses["element"], "row": buses["row"].astype(float)}
            | {"repeated_bus": buses["bus"].where(buses["bus"].duplicated(keep=False))}
        ),
        rows(
            buses,
            ["shunt_mw", "shunt_mvar", "v_min_pu"],
            ["v_max_pu"],
            low=buses["v_min_pu"],
            high=buses["v_max_pu"],
            voltage_range_pu=buses["v_max_pu"] - buses["v_min_pu"],
            head_voltage_pu=buses["v_pu"]
            .fillna(0)
            .where(buses["bus"].isin(heads) & ~buses["bus"].isin(units["bus"][at_head])),
        )[buses["in_service"]],
        rows(
            branches,
            electrical,
            ["rating_from_mva", "rating_to_mva"],
            loop=branches["from_bus"].where(branches["from_bus"] == branches["to_bus"]),
            impedance_pu=np.hypot(branches["r_pu"], branches["x_pu"]).where(impedant),
            no_reactance=branches["r_pu"].where((branches["x_pu"] == 0) & (branches["r_pu"] != 0) & transmission),
            tap=branches["tap"],
            rating_mva=rating.where(np.isfinite(rating) | (rating < 0)),
        )[branches["in_service"] & (fed[0] | fed[1])],
        rows(
            units,
            [] if transmission else ["p_mw", "q_mvar"],
            limits if transmission else [],
            low=units["p_min_mw"],
            high=units["p_max_mw"],
            voltage_control=units["v_set_pu"].where(~at_head & ~held & grid.feeder),
            q_min_mvar=units["q_min_mvar"],
            q_max_mvar=units["q_max_mvar"],
            output_range_mw=_range(units["p_min_mw"], units["p_max_mw"]) if transmission else np.nan,
            reactive_range_mvar=_range(units["q_min_mvar"], units["q_max_mvar"]) if transmission else np.nan,
            head_voltage_pu=units["v_set_pu"].fillna(0).where(at_head & ~units["bus"].where(at_head).duplicated()),
        )[running],
        rows(
            costs,
            ["price"],
            [],
            from_mw=costs["from_mw"],
            price_rise=costs["price"].diff().where(costs["from_mw"].notna() & transmission),
        )[costs["generator"].isin(units["generator"][running])],
        rows(tables.injections, ["p_mw", "q_mvar"], []),
    ]


def _range(low: pd.Series, high: pd.Series) -> pd.Series:
    return (high - low).mask((low == np.inf) | (high == -np.inf), -1.0)


def _whole_grid(grid: GridFile) -> list[Problem]:
    tables, problems = grid.tables, []

    def report(message: str, code: str, severity: _Severity = "error", bus: int | None = None) -> None:
        lines = tables.buses["row"][tables.buses["bus"] == bus].dropna()
        problems.append(Problem(message, grid.file, int(lines.iloc[0]) if len(lines) else None, code, severity))

    heads = reference_buses(tables).tolist()
    if not heads:
        role = "head" if grid.feeder else "reference bus"
        remedy = "Give one bus type 3 (MATPOWER, PSS/E), an ext_grid (pandapower), or a unit in service (CGMES, UCTE)."
        remedy += " Or name it as head_bus." * grid.feeder
        report(f"the grid has no {role}. {remedy}", "no_reference")
    for island in islands(tables, tables.branches, feeder=grid.feeder):
        report(
            f"the grid has an island: nothing in service connects {name_buses(island)} to bus "
            f"{next(head for head in heads if head not in island)}. Connect it, or take its buses out of service.",
            "island",
            bus=island[0],
        )
    if grid.feeder and len(heads) > 1:
        units = tables.generators[tables.generators["in_service"] & tables.generators["bus"].isin(heads)]
        external = units["element"][units["kind"] == "external"]
        apart = list(supplied_parts(tables))
        remedy = (
            f"Give each separate part a [[feeder]] of its own, with this grid and its head, as in "
            f"head_bus = {apart[0]}. `flexclear init --grid` writes them."
            if len(apart) > 1
            else "Open a switch between them, or take all but one of these supplies out of service."
        )
        supplies = units[units["kind"] == "external"]
        if len(apart) == len(heads) == supplies["bus"].nunique() and supplies["v_set_pu"].nunique() == 1:
            message = (
                f"the file has {len(apart)} separate parts, supplied at {name_buses(heads)}. Each hangs from its own "
                "supply, and all share this feeder's name, account and pcc_bus. "
                f"If that is not meant: {remedy[0].lower()}{remedy[1:]}"
            )
            report(message, "several_heads", "warning", heads[1])
        elif len(external) or units.drop_duplicates("bus")["v_set_pu"].nunique() > 1:
            named = f", by {', '.join(external[:_SUPPLIES_NAMED])}" if len(external) else " at different voltages"
            message = f"a feeder hangs from one point, but this one is supplied at {name_buses(heads)}{named}. {remedy}"
            report(message, "several_heads", bus=heads[1])
        else:
            message = f"{name_buses(heads)} are all of type 3. They are taken as one head, at the feeder's pcc_bus."
            message += f" If that is not meant: {remedy[0].lower()}{remedy[1:]}" * (len(apart) > 1)
            report(message, "several_heads", "warning", heads[1])
    return problems
