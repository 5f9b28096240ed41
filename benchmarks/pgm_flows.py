"""A batch of power flows by power-grid-model. Writes, for each of its two exact methods, the time and the voltages.

It runs in the peers' environment, on the file that flows.py writes.
"""

import sys
import timeit
from functools import partial
from pathlib import Path

import numpy as np
from power_grid_model import LoadGenType, PowerGridModel, initialize_array

_VOLTS = 1e4
_STIFF_VA = 1e40  # the head holds its voltage


def _table(
    component: str, first_id: int, shape: int | tuple[int, int], dataset: str = "input", **columns
) -> np.ndarray:
    table = initialize_array(dataset, component, shape)
    table["id"] = first_id + np.arange(table.shape[-1])
    for name, values in columns.items():
        table[name] = values
    return table


def main() -> None:
    path = Path(sys.argv[1])
    case = dict(np.load(path))
    demand_va, ohms = 1e6 * case["demand"], case["impedance_pu"] * _VOLTS**2 / (1e6 * case["base_mva"])
    size, lines = demand_va.shape[1], len(ohms)
    ends = {"from_node": case["from_node"], "to_node": case["to_node"], "from_status": 1, "to_status": 1}
    loads = partial(_table, "sym_load", size + lines)
    head = {"node": case["head"], "status": 1, "u_ref": case["head_voltage_pu"], "sk": _STIFF_VA}
    model = PowerGridModel(
        {
            "node": _table("node", 0, size, u_rated=_VOLTS),
            "line": _table("line", size, lines, **ends, r1=ohms.real, x1=ohms.imag, c1=0, tan1=0),
            "sym_load": loads(size, node=np.arange(size), status=1, type=LoadGenType.const_power),
            "source": _table("source", 2 * size + lines, 1, **head),
        }
    )
    batch = {"sym_load": loads(demand_va.shape, "update", p_specified=demand_va.real, q_specified=demand_va.imag)}
    found = {}
    for method in ("newton_raphson", "iterative_current"):
        solve = partial(
            model.calculate_power_flow, update_data=batch, calculation_method=method, output_component_types=["node"]
        )
        nodes = solve()["node"]
        found[method] = nodes["u_pu"] * np.exp(1j * nodes["u_angle"])
        found[f"{method} seconds"] = min(timeit.repeat(solve, number=1, repeat=int(case["repeats"])))
    np.savez(path, **found)


main()
