"""A grid file as tables, whatever its format. Impedances are per unit on `base_mva`, as in MATPOWER."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from flexclear.data_lake.errors import Problem
from flexclear.data_lake.schemas.names import Names, with_names
from flexclear.data_lake.schemas.table import Column, Table

if TYPE_CHECKING:  # a query needs these tables' names, and should not wait for pandas
    import pandas as pd

_ORIGIN = (
    Column("element", "text", "What the grid file calls it.", required=True),
    Column("row", "integer", "Its line in a MATPOWER file, or its row in an Excel sheet."),
)

_FAULT = Column("fault", "text", "Why it could not be read, which matters only once it is in service.", since=2)
_ALIASES = Column("aliases", "text", "What else tables may call it, as a JSON list.", since=2)

GRID_BUSES = Table(
    "grid_buses",
    "The buses of a grid file.",
    (
        Column("bus", "integer", "Its number or index in the file, or one made from its identifier.", required=True),
        Column("in_service", "flag", "False for an isolated bus.", required=True),
        Column("reference", "flag", "A feeder's head, or the angle reference.", required=True),
        Column("star_point", "flag", "Not a real bus: the inside of a transformer, or `outside`.", required=True),
        Column("base_kv", "number", "Nominal voltage."),
        Column("base_mva", "number", "The file's power base, the same in every row.", required=True),
        Column("v_pu", "number", "The voltage that the file records.", required=True),
        Column("v_min_pu", "number", "0: no limit.", required=True),
        Column("v_max_pu", "number", "Infinite: no limit.", required=True),
        Column("shunt_mw", "number", "Drawn at 1 pu.", required=True),
        Column("shunt_mvar", "number", "Injected at 1 pu.", required=True),
        *_ORIGIN,
        Column("outside", "flag", "A boundary point or an xward's source, where another grid injects.", since=2),
        _ALIASES,
        Column("bus_name", "text", "Its name in the file, if it has one.", since=2),
    ),
)

GRID_BRANCHES = Table(
    "grid_branches",
    "The lines, transformers and switches of a grid file, those out of service included.",
    (
        Column("from_bus", "integer", "The end with the tap.", required=True),
        Column("to_bus", "integer", "The other end.", required=True),
        Column("circuit", "integer", "1, 2, … among the branches between the same two buses.", required=True),
        Column("kind", "text", "line, transformer, or switch (no impedance).", required=True),
        Column("in_service", "flag", "False for an outage or an open switch.", required=True),
        Column("from_closed", "flag", "False if a switch at this end is open.", required=True),
        Column("to_closed", "flag", "False if a switch at this end is open.", required=True),
        Column("r_pu", "number", "Series resistance.", required=True),
        Column("x_pu", "number", "Series reactance.", required=True),
        Column("g_from_pu", "number", "Shunt conductance at the from end.", required=True),
        Column("b_from_pu", "number", "Shunt susceptance at the from end.", required=True),
        Column("g_to_pu", "number", "Shunt conductance at the to end.", required=True),
        Column("b_to_pu", "number", "Shunt susceptance at the to end.", required=True),
        Column("tap", "number", "Off-nominal ratio.", required=True),
        Column("shift_degree", "number", "Phase shift.", required=True),
        Column("rating_from_mva", "number", "Infinite: no limit.", required=True),
        Column("rating_to_mva", "number", "Infinite: no limit.", required=True),
        Column("rated_by_current", "flag", "Then the ratings are those at 1 pu.", required=True),
        *_ORIGIN,
        _FAULT,
        Column("angle_min_degree", "number", "The least angle at from_bus less that at to_bus, if any.", since=2),
        Column("angle_max_degree", "number", "The greatest, likewise.", since=2),
    ),
)

GRID_GENERATORS = Table(
    "grid_generators",
    "The generators of a grid file: dispatched in transmission, fixed at p_mw and q_mvar in a feeder.",
    (
        Column("generator", "text", "G1, G2, … by row; in CGMES and UCTE, its name.", required=True),
        Column("bus", "integer", "Where it is connected.", required=True),
        Column("kind", "text", "pv, wind, other, or external (it stands for another grid).", required=True),
        Column("in_service", "flag", "False if it is out.", required=True),
        Column("p_mw", "number", "The output that the file records.", required=True),
        Column("q_mvar", "number", "The reactive output that the file records.", required=True),
        Column("p_min_mw", "number", "Least output.", required=True),
        Column("p_max_mw", "number", "Greatest output.", required=True),
        Column("q_min_mvar", "number", "Least reactive output.", required=True),
        Column("q_max_mvar", "number", "Greatest reactive output.", required=True),
        Column("v_set_pu", "number", "Its voltage set point, if it has one."),
        Column("no_load_cost", "number", "Its cost an hour at 0 MW. Empty if the file gives no cost."),
        *_ORIGIN,
        _FAULT,
        Column("slack", "flag", "Whether it is the reference unit. Empty in a MATPOWER case.", since=2),
        Column("curved_cost", "text", "A polynomial's coefficients as a JSON list, highest power first.", since=2),
        Column("held", "flag", "Until it is priced it stays at p_mw, or if it is the slack, balances.", since=2),
        _ALIASES,
        Column("generator_name", "text", "Its name in the file, if it has one.", since=2),
    ),
)

GRID_COSTS = Table(
    "grid_costs",
    "The generators' costs in linear pieces, in order of output. A curve's are those for the file's limits.",
    (
        Column("generator", "text", "G1, G2, … by row.", required=True),
        Column("from_mw", "number", "Where the piece begins. Empty for the first."),
        Column("price", "number", "Per MWh.", required=True),
        *_ORIGIN,
    ),
)

GRID_INJECTIONS = Table(
    "grid_injections",
    "The loads and the fixed generation of a grid file that are in service.",
    (
        Column("bus", "integer", "Where it is connected.", required=True),
        Column("kind", "text", "load, pv, wind or other.", required=True),
        Column("p_mw", "number", "Drawn by a load, injected by the rest.", required=True),
        Column("q_mvar", "number", "Drawn by a load, injected by the rest.", required=True),
        Column("nominal_mw", "number", "Its size before the file's scaling.", required=True),
        *_ORIGIN,
    ),
)

# GridTables' field -> its declaration
GRID_TABLES = {
    "buses": GRID_BUSES,
    "branches": GRID_BRANCHES,
    "generators": GRID_GENERATORS,
    "costs": GRID_COSTS,
    "injections": GRID_INJECTIONS,
}


@dataclass(frozen=True, eq=False)
class GridTables:
    """One grid file. `warnings` are the reader's, and are not stored."""

    buses: pd.DataFrame
    branches: pd.DataFrame
    generators: pd.DataFrame
    costs: pd.DataFrame
    injections: pd.DataFrame
    warnings: tuple[Problem, ...] = ()

    @property
    def base_mva(self) -> float:
        return float(self.buses["base_mva"].iloc[0])

    @cached_property
    def bus_names(self) -> Names[int]:
        return Names(self.buses[["bus", "bus_name", "aliases"]].itertuples(index=False))

    @cached_property
    def unit_names(self) -> Names[str]:
        return Names(self.generators[["generator", "generator_name", "aliases"]].itertuples(index=False))

    @property
    def has_held_units(self) -> bool:
        """Whether it is in one of the formats that have no costs."""
        return bool(self.generators["held"].eq(True).any())

    def named(self, message: str) -> str:
        """With the name after each bus and branch of this grid."""
        return with_names(message, self.bus_names.of)

    def to_arrow(self) -> dict[str, pa.Table]:
        """The tables by their names in the lake."""
        return {table.name: _arrow(getattr(self, field), table) for field, table in GRID_TABLES.items()}

    @classmethod
    def from_arrow(cls, tables: Mapping[str, pa.Table]) -> GridTables:
        return cls(**{field: _frame(tables[table.name], table) for field, table in GRID_TABLES.items()})


def typed_frame(table: Table, columns: Mapping[str, Any] | pd.DataFrame) -> pd.DataFrame:
    """A frame with exactly the table's columns and types, as it would come back from Parquet."""
    import pandas as pd

    frame = pd.DataFrame(columns)
    return _frame(_arrow(frame, table) if len(frame) else table.arrow_schema.empty_table(), table)


def _arrow(frame: pd.DataFrame, table: Table) -> pa.Table:
    """A reader may leave out an added column that its format has no place for."""
    arrays = [
        pa.nulls(len(frame), column.arrow_type)
        if column.added and column.name not in frame
        else pa.array(frame[column.name].values, column.arrow_type, from_pandas=True)
        for column in table.columns
    ]
    return pa.Table.from_arrays(arrays, schema=table.arrow_schema)


def _frame(rows: pa.Table, table: Table) -> pd.DataFrame:
    """Whole numbers stay whole beside an empty cell."""
    frame = rows.to_pandas(use_threads=False)
    for column in table.columns:
        if column.type == "integer" and not column.required:
            frame[column.name] = frame[column.name].astype("Int64")
    return frame
