"""Writes grid tables as a MATPOWER case file."""

import numpy as np
import pandas as pd

from flexclear.data_lake.schemas.grid_tables import GridTables


def matpower_case(tables: GridTables, name: str, comment: str) -> bytes:
    """For a grid with no switches and no fixed generation. A branch keeps its charging but not its iron loss."""
    buses, branches, units = tables.buses, tables.branches, tables.generators
    load = tables.injections.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(buses["bus"], fill_value=0.0)
    rating = branches["rating_from_mva"].replace(np.inf, 0)
    bus = {
        "bus_i": buses["bus"],
        "type": np.select([buses["reference"], buses["bus"].isin(units["bus"])], [3, 2], 1),
        "Pd": load["p_mw"].to_numpy(),
        "Qd": load["q_mvar"].to_numpy(),
        "Gs": buses["shunt_mw"],
        "Bs": buses["shunt_mvar"],
        "area": 1,
        "Vm": buses["v_pu"],
        "Va": 0,
        "baseKV": buses["base_kv"],
        "zone": 1,
        "Vmax": buses["v_max_pu"],
        "Vmin": buses["v_min_pu"],
    }
    gen = {
        "bus": units["bus"],
        "Pg": units["p_mw"],
        "Qg": units["q_mvar"],
        "Qmax": units["q_max_mvar"],
        "Qmin": units["q_min_mvar"],
        "Vg": units["v_set_pu"],
        "mBase": tables.base_mva,
        "status": units["in_service"],
        "Pmax": units["p_max_mw"],
        "Pmin": units["p_min_mw"],
    }
    branch = {
        "fbus": branches["from_bus"],
        "tbus": branches["to_bus"],
        "r": branches["r_pu"],
        "x": branches["x_pu"],
        "b": branches["b_from_pu"] + branches["b_to_pu"],
        "rateA": rating,
        "rateB": 0,
        "rateC": 0,
        "ratio": branches["tap"].where(branches["kind"] == "transformer", 0),
        "angle": branches["shift_degree"],
        "status": branches["in_service"],
        "angmin": -360,
        "angmax": 360,
    }
    parts = [
        "\n".join([f"function mpc = {name}", *(f"% {line}" for line in comment.splitlines())]),
        f"mpc.version = '2';\nmpc.baseMVA = {tables.base_mva:g};",
        *(_matrix(field, pd.DataFrame(table)) for field, table in (("bus", bus), ("gen", gen), ("branch", branch))),
    ]
    if len(tables.costs):
        parts.append(_matrix("gencost", _cost_points(tables)))
    return ("\n\n".join(parts) + "\n").encode()


def _matrix(field: str, table: pd.DataFrame) -> str:
    rows = ("\t" + "\t".join(f"{value + 0:.9g}" for value in row) + ";" for row in table.to_numpy(float))
    return "\n".join(["%\t" + "\t".join(table.columns), f"mpc.{field} = [", *rows, "];"])


def _cost_points(tables: GridTables) -> pd.DataFrame:
    """Piecewise linear costs, for units whose output starts at 0 MW."""
    rows = []
    for unit in tables.generators.itertuples():
        pieces = tables.costs[tables.costs["generator"] == unit.generator]
        starts = pieces["from_mw"].fillna(0).to_numpy()
        outputs = np.append(starts, max(unit.p_max_mw, starts[-1] + 1))
        costs = unit.no_load_cost + np.append(0, np.cumsum(np.diff(outputs) * pieces["price"].to_numpy()))
        points = {
            f"{axis}{number}": value
            for number, point in enumerate(zip(outputs, costs, strict=True), start=1)
            for axis, value in zip("xy", point, strict=True)
        }
        rows.append({"model": 1, "startup": 0, "shutdown": 0, "n": len(outputs), **points})
    return pd.DataFrame(rows).fillna(0)
