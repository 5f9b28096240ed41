"""Turns a cleared window into rows of the lake's result tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import datetime
from functools import lru_cache
from math import isfinite
from typing import Any

import numpy as np
import pyarrow as pa

from flexclear.data_lake.microseconds import HOUR_US, micros
from flexclear.data_lake.schemas.bids import BidKey
from flexclear.data_lake.schemas.result_tables import LABEL, RESULT_TABLES, START, VERSION
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.result_store import Record
from flexclear.models.market.results import Clearing, GridState, PeriodResult
from flexclear.models.network.grid import Grid, Ints
from flexclear.tasks.window.assemble import AssembledWindow
from flexclear.tasks.window.energy_count import left_after, level_row, uses_in


@dataclass(frozen=True)
class RunKey:
    label: str
    start: datetime
    version: int

    def columns(self, start: str) -> dict[str, pa.Scalar]:
        """The values that every row of the run has, with its start under the name given."""
        values = {"label": (self.label, LABEL), start: (self.start, START), "version": (self.version, VERSION)}
        return {name: pa.scalar(value, column.arrow_type) for name, (value, column) in values.items()}


def result_rows(
    key: RunKey, assembled: AssembledWindow, clearing: Clearing, rows: Mapping[str, Sequence[Row]]
) -> Record:
    """`rows` holds the rows of further tables. Its one row of `runs` is completed with the clearing's figures."""
    run = key.columns("start")
    small: dict[str, Sequence[Row]] = {
        **rows,
        "runs": [_run(assembled, clearing) | rows["runs"][0]],
        "exchanges": [_fields(exchange) for exchange in clearing.exchanges],
        "violations": [_fields(violation) for violation in clearing.violations],
        "binding_limits": [_fields(limit) for limit in clearing.binding_limits],
        "outages": [_fields(outage) for outage in clearing.outages],
        "margins": [_fields(margin) for margin in clearing.margins],
        "energy_levels": _energy_levels(assembled, clearing),
        "shedding": [_fields(shed) for shed in clearing.binding.shedding],
        "rounds": [_fields(each) | {"round": each.number} for each in clearing.rounds],
        "bid_outcomes": _bid_outcomes(assembled, clearing),
        "window_rejections": [_fields(bid) for bid in assembled.rejected],
    }
    record = {name: _from_rows(name, found, run) for name, found in small.items() if found}
    for suffix, states in (("", clearing.after), ("_before", clearing.before)):
        if states:
            record["voltages" + suffix] = _from_arrays("voltages" + suffix, list(map(_voltages, states)), run)
            record["flows" + suffix] = _from_arrays("flows" + suffix, list(map(_flows, states)), run)
    return record | _plans(key, assembled, clearing)


def _run(assembled: AssembledWindow, clearing: Clearing) -> Row:
    return {
        "status": clearing.status,
        "secure": clearing.secure,
        "tso_cost": clearing.binding.tso_cost,
        "dso_cost": clearing.binding.dso_cost,
        "shed_mw": clearing.shed_mw,
        "spilled_mw": clearing.spilled_mw,
        "objective": clearing.objective,
        "lower_bound": clearing.lower_bound,
        "iterations": len(clearing.rounds),
        "seconds": clearing.seconds,
        "shed_for": "; ".join(f"{feeder}: {element}" for feeder, element in clearing.shed_for) or None,
        "intervals": len(set(assembled.starts)),
        "physics": clearing.physics if assembled.window.periods[0].has_transmission else None,
        "margin_cost": clearing.margin_cost,
    }


def _plans(key: RunKey, assembled: AssembledWindow, clearing: Clearing) -> dict[str, pa.Table]:
    """Activations, dispatch and prices: for the binding interval, and for the whole window."""
    run = key.columns("window_start")
    bought: list[list[Row]] = []
    dispatch: list[list[Row]] = []
    prices: list[list[Row]] = []
    # A fallback may plan the binding interval only.
    for start, period, result in zip(assembled.starts, assembled.window.periods, clearing.periods, strict=False):
        when = {"start": micros(start), "scenario": period.scenario, "probability": period.probability}
        bought.append(
            [
                vars(each.bid) | when | {"network": each.network, "buyer": each.buyer, "mw": each.mw}
                for each in result.activations
            ]
        )
        units = period.generators if period.transmission.grid.nodes else ()  # the stand-in for no grid is no unit
        mw, mvar = result.dispatch_mw, clearing.dispatch_mvar if period.parent is None else {}
        dispatch.append(
            [when | {"generator": g.name, "bus": g.bus, "mw": mw[g.name], "mvar": mvar.get(g.name)} for g in units]
        )
        prices.append([when | block for block in _prices(result)])

    tables = {}
    for name, periods in (("activations", bought), ("dispatch", dispatch), ("prices", prices)):
        if not (everything := [row for rows in periods for row in rows]):
            continue
        build, binding = (
            (_from_arrays, sum(len(block["bus"]) for block in periods[0]))
            if name == "prices"
            else (_from_rows, len(periods[0]))
        )
        tables[f"{name}_lookahead"] = whole = build(f"{name}_lookahead", everything, run)
        tables[name] = whole.slice(0, binding).select(RESULT_TABLES[name].names)
    return tables


def _energy_levels(assembled: AssembledWindow, clearing: Clearing) -> list[Row]:
    start, bought = micros(assembled.starts[0]), clearing.binding.activations if assembled.levels else ()
    end = start + round(assembled.window.hours * HOUR_US)
    uses = uses_in(start, end, [vars(each.bid) | {"mw": each.mw} for each in bought])
    return [level_row(count, left_after(room, count, uses.get(count.resource))) for count, room in assembled.levels]


def _bid_outcomes(assembled: AssembledWindow, clearing: Clearing) -> list[Row]:
    if clearing.status == "failed" and not clearing.outcomes:  # a plan was followed, and no bid was valued
        return []
    rows = {
        BidKey(each.bid.provider, each.bid.bid_id): vars(each.bid)
        | _fields(each)
        | {"offered_mw": each.bid.quantity_mw}
        for each in clearing.outcomes
    }
    rejected = {bid.key for bid in assembled.rejected}
    for bid in assembled.trimmed:
        if bid.key not in rejected:
            # A bid that was trimmed to nothing never reached the models.
            nothing = dict.fromkeys(("quantity_mw", "tso_mw", "dso_mw", "dso_alone_mw", "deliverable_mw"), 0.0)
            rows[bid.key] = rows.get(bid.key, _fields(bid) | nothing) | {
                "offered_mw": bid.offered_mw,
                "trim_reason": bid.reason,
            }
    return list(rows.values())


def _prices(result: PeriodResult) -> Iterable[Row]:
    for prices in result.prices:
        buses, nodes = _named_buses(prices.grid)
        parts = ("price", "energy", "congestion", "dso_price", "import_factor", "losses")
        yield {"network": prices.grid.name, "bus": buses} | {part: getattr(prices, part)[nodes] for part in parts}


def _voltages(state: GridState) -> Row:
    grid = state.grid
    buses, nodes = _named_buses(grid)
    return {
        "network": grid.name,
        "bus": buses,
        "v_pu": state.v_pu[nodes],
        "v_min_pu": np.where(grid.v_min_pu > 0, grid.v_min_pu, np.nan)[nodes],
        "v_max_pu": grid.v_max_pu[nodes],
        "head": nodes == grid.slack,
        "node": nodes,
    }


def _flows(state: GridState) -> Row:
    grid = state.grid
    ends = {"from_bus": grid.from_bus, "to_bus": grid.to_bus, "circuit": grid.circuit}
    loss_mw = np.full(len(state.p_mw), np.nan) if state.loss_mw is None else state.loss_mw
    figures = {"p_mw": state.p_mw, "q_mvar": state.q_mvar, "loading": state.loading, "loss_mw": loss_mw}
    return ends | figures | {"network": grid.name}


@lru_cache(maxsize=4096)
def _named_buses(grid: Grid) -> tuple[Ints, Ints]:
    """The user's bus numbers, and the node of each."""
    buses, nodes = np.array(sorted(grid.nodes.items()), dtype=np.int64).reshape(-1, 2).T
    own = ~np.isin(buses, grid.outside)
    return buses[own], nodes[own]


def _fields(value: Any) -> Row:
    return {field.name: getattr(value, field.name) for field in fields(value)}


def _from_rows(name: str, rows: Sequence[Row], constants: Mapping[str, pa.Scalar]) -> pa.Table:
    """A number that is not finite is stored as empty, here and below."""
    table, arrays = RESULT_TABLES[name], []
    for column in table.columns:
        if column.name in constants:
            arrays.append(pa.repeat(constants[column.name], len(rows)))
            continue
        values = [row.get(column.name) for row in rows]
        if column.type == "number":
            values = [value + 0.0 if value is not None and isfinite(value) else None for value in values]
        arrays.append(pa.array(values, column.arrow_type))
    return pa.Table.from_arrays(arrays, schema=table.arrow_schema)


def _from_arrays(name: str, blocks: Sequence[Row], constants: Mapping[str, pa.Scalar]) -> pa.Table:
    """Each block is many rows, with an array or a single value for each column."""
    table, arrays = RESULT_TABLES[name], []
    sizes = [next(len(value) for value in block.values() if isinstance(value, np.ndarray)) for block in blocks]
    owners = pa.array(np.repeat(np.arange(len(blocks)), sizes))
    for column in table.columns:
        if column.name in constants:
            arrays.append(pa.repeat(constants[column.name], len(owners)))
        elif column.name.endswith("bus_name"):  # ResultNames fills it
            arrays.append(pa.nulls(len(owners), column.arrow_type))
        elif not isinstance(blocks[0][column.name], np.ndarray):
            arrays.append(pa.array([block[column.name] for block in blocks], column.arrow_type).take(owners))
        else:
            values = np.concatenate([block[column.name] for block in blocks])
            number = column.type == "number"
            empty = ~np.isfinite(values) if number else None
            arrays.append(pa.array(values + 0.0 if number else values, column.arrow_type, mask=empty))
    return pa.Table.from_arrays(arrays, schema=table.arrow_schema)
