"""A day by PyPSA's rolling horizon on HiGHS: one LP a window, with no DSO, no losses and no voltages. Prints its cost.

It runs in the peers' environment, on the file that peer_case.py writes.
"""

import json
import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

UNRATED_MVA = 1e5
SOLVER = {"solver_name": "highs", "io_api": "direct", "log_to_console": False, "threads": 1}


def add_units(network: pypsa.Network, units: dict) -> None:
    """One generator for each price step. Each has its unit's whole ramp, which only makes the problem easier."""
    rows, low, high = {}, {}, {}
    for name, unit in units.items():
        least, most = np.array(unit["p_min_mw"]), np.array(unit["p_max_mw"])
        for number, (start, end, price) in enumerate(unit["steps"]):
            size = min(end, most.max()) - start
            if size > 0:
                step = f"{name} {number}"
                up, down = (mw / size if np.isfinite(mw) else np.nan for mw in unit["ramp_mw"])
                rows[step] = {"bus": unit["bus"], "p_nom": size, "marginal_cost": price}
                rows[step] |= {"ramp_limit_up": up, "ramp_limit_down": down}
                low[step], high[step] = (np.clip((mw - start) / size, 0, 1) for mw in (least, most))
    table = pd.DataFrame(rows).T.infer_objects()
    network.add("Generator", table.index, **table, p_min_pu=pd.DataFrame(low), p_max_pu=pd.DataFrame(high))


def add_bids(network: pypsa.Network, bids: dict) -> None:
    quantity, price = (pd.DataFrame({name: bid[key] for name, bid in bids.items()}) for key in ("quantity_mw", "price"))
    buses, signs = [bid["bus"] for bid in bids.values()], [-bid["sign"] for bid in bids.values()]
    network.add("Generator", quantity.columns, bus=buses, sign=signs, p_nom=1.0, p_max_pu=quantity, marginal_cost=price)


def network_of(case: dict) -> pypsa.Network:
    demand, lines = pd.DataFrame(case["demand"]), pd.DataFrame(case["lines"])
    network = pypsa.Network()
    network.set_snapshots(demand.index)
    network.snapshot_weightings = network.snapshot_weightings * case["hours"]
    network.add("Bus", demand.columns)
    network.add(
        "Line", lines.index.astype(str), **{key: lines[key].replace(np.inf, UNRATED_MVA).to_numpy() for key in lines}
    )
    network.add("Load", demand.columns, bus=demand.columns, p_set=demand)
    add_units(network, case["units"])
    return network


def main() -> None:
    logging.disable(logging.WARNING)
    case = json.loads(Path(sys.argv[1]).read_text())
    network, demand = network_of(case), pd.DataFrame(case["demand"])
    add_bids(network, case["bids"])
    loaded = demand.columns[demand.max() > 0]
    network.add(
        "Generator", "unserved " + loaded, bus=loaded, p_nom=UNRATED_MVA, marginal_cost=case["value_of_lost_load"]
    )

    horizon = case["look_ahead"]
    network.optimize.optimize_with_rolling_horizon(
        horizon=horizon, overlap=horizon - 1, include_objective_constant=False, **SOLVER
    )
    hourly = (network.generators_t.p * network.get_switchable_as_dense("Generator", "marginal_cost")).to_numpy().sum()
    hourly += len(demand) * sum(unit["no_load_cost"] for unit in case["units"].values())
    print("cost:", case["hours"] * hourly)


if __name__ == "__main__":
    main()
