"""The feeders of the paper's cases, as far as its Tables I and VI to VIII determine them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.examples.ieee import feeder33, flows_mva, loaded_feeder, with_ratings
from flexclear.examples.study import Study
from flexclear.examples.table_one import FEEDER_B
from flexclear.models.network.grid import Floats

NOTE = "The voltage limits and ratings are ours, as are DSO_B's 33 kV and its loads at the buses of Table I."

_LIMITS_PU = (0.95, 1.05)
_FEEDER_B_KV = 33.0  # at Baran and Wu's 12.66 kV, Case I has no power flow
_OVERLOAD = 1.2  # Case I's rise in load, so that there a branch just carries what was expected


@dataclass(frozen=True)
class PaperFeeders:
    """Gives a case's feeders. Lines are numbered as in the paper: line n ends at bus n + 1."""

    congested_hours: Mapping[str, Mapping[int, Sequence[int]]]  # by feeder and line, counting hours from 1
    head_pu: Mapping[str, float]

    def __call__(self, study: Study, name: str) -> GridTables:
        tables = _with_flexible_loads(feeder33(1.0, self.head_pu[name], _LIMITS_PU), study, name)
        if name == FEEDER_B:
            tables = _at_voltage(tables, _FEEDER_B_KV)
        ratings = np.full(tables.branches["in_service"].sum(), np.inf)
        lines = self.congested_hours.get(name, {})
        flows = {hour: _flows_mva(tables, study, name, hour) for hour in set().union(*lines.values())}
        for line, hours in lines.items():
            ratings[line - 1] = min(flows[hour][line - 1] for hour in hours) / _OVERLOAD
        return with_ratings(tables, ratings)


def _with_flexible_loads(tables: GridTables, study: Study, name: str) -> GridTables:
    """All turn-down is load that can stop: demand response is its bus's whole load, and a battery is charging."""
    loads = tables.injections.set_index("bus")
    for unit in study.resources:
        if (unit.network, unit.direction) == (name, "turn_down"):
            beside_mw = loads.loc[unit.bus, "p_mw"] if unit.kind == "battery" else 0.0
            loads.loc[unit.bus, ["p_mw", "nominal_mw"]] = unit.size_mw + beside_mw
    return replace(tables, injections=loads.reset_index()[tables.injections.columns])


def _at_voltage(tables: GridTables, kv: float) -> GridTables:
    """The same ohms at another voltage."""
    branches, factor = tables.branches, (tables.buses["base_kv"].iloc[0] / kv) ** 2
    return replace(
        tables,
        buses=tables.buses.assign(base_kv=kv),
        branches=branches.assign(r_pu=branches["r_pu"] * factor, x_pu=branches["x_pu"] * factor),
    )


def _flows_mva(tables: GridTables, study: Study, name: str, hour: int) -> Floats:
    generation = [(plant.bus, mw) for plant, mw in study.generation_mw(name, hour - 1)]
    return flows_mva(loaded_feeder(study.changed(name, tables), name, study.profiles.load[hour - 1], generation))
