"""The IEEE 118-bus and 33-bus test systems, with buses numbered from 1 as in the paper."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.grids import read_grid
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.models.market.window import Feeder
from flexclear.models.network.grid import Floats
from flexclear.models.physics.operating_point import feeder_state
from flexclear.models.tolerances import BALANCE_MW
from flexclear.tasks.grids.build import build_grid, grid_injections, head_voltage_pu


@cache
def published_case(name: str) -> GridTables:
    """One of the files in cases/, which name their sources."""
    return read_grid((Path(__file__).parent / "cases" / f"{name}.m").read_bytes(), f"{name}.m")


def ieee118() -> GridTables:
    """No branch has a rating."""
    return published_case("ieee118")


def feeder33(scale: float = 10.0, head_pu: float = 1.03, limits_pu: tuple[float, float] = (0.97, 1.05)) -> GridTables:
    """Baran and Wu's feeder with its loads multiplied and its impedances divided by `scale`, so the same voltages."""
    case = published_case("baran_wu33")
    branches, loads = case.branches, case.injections
    return replace(
        case,
        buses=case.buses.assign(v_min_pu=limits_pu[0], v_max_pu=limits_pu[1]),
        branches=branches.assign(r_pu=branches["r_pu"] / scale, x_pu=branches["x_pu"] / scale),
        generators=case.generators.assign(
            v_set_pu=head_pu, p_min_mw=-999, p_max_mw=999, q_min_mvar=-999, q_max_mvar=999
        ),
        costs=case.costs.iloc[:0],
        injections=loads.assign(**{column: loads[column] * scale for column in ("p_mw", "q_mvar", "nominal_mw")}),
    )


def loaded_feeder(
    tables: GridTables, name: str = "feeder", load_factor: float = 1.0, generation_mw: Iterable[tuple[int, float]] = ()
) -> Feeder:
    """The feeder with the file's loads scaled, and with generation as (bus, MW)."""
    grid = build_grid(name, tables, feeder=True)
    loads = grid_injections(tables, feeder=True).query("kind == 'load'")
    nodes = [grid.nodes[bus] for bus in loads["bus"]]
    load_mw, load_mvar, generated = np.zeros((3, grid.size))
    np.add.at(load_mw, nodes, loads["p_mw"] * load_factor)
    np.add.at(load_mvar, nodes, loads["q_mvar"] * load_factor)
    for bus, mw in generation_mw:
        generated[grid.nodes[bus]] += mw
    return Feeder(grid, load_mw, load_mvar, generated, np.zeros(grid.size), head_voltage_pu=head_voltage_pu(tables))


def rated(tables: GridTables, margin: float = 1.15, states: Iterable[Feeder] = ()) -> GridTables:
    """The feeder with each branch rated at `margin` times its greatest flow: on the file's loads, or in `states`."""
    flows = [flows_mva(feeder) for feeder in (loaded_feeder(tables), *states)]
    return with_ratings(tables, margin * np.max(flows, axis=0))


def flows_mva(feeder: Feeder) -> Floats:
    state, _ = feeder_state(feeder)
    if state is None:
        raise FlexclearError("the feeder has no power flow to take its ratings from.")
    return np.hypot(state.p_mw, state.q_mvar)


def with_ratings(tables: GridTables, ratings_mva: Floats) -> GridTables:
    """One for each branch in service, which is kept to three figures. A rating of 0, or of rounding noise, is none."""
    ratings = np.full(len(tables.branches), np.inf)
    ratings[tables.branches["in_service"]] = [
        float(f"{mva:.3g}") if mva > BALANCE_MW else np.inf for mva in ratings_mva
    ]
    return replace(tables, branches=tables.branches.assign(rating_from_mva=ratings, rating_to_mva=ratings))
