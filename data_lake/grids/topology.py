"""Which buses a grid's branches connect."""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from flexclear.data_lake.schemas.grid_tables import GridTables

NO_BUS = -1  # for an element that is out of service, and has no usable bus number


def number_circuits(from_bus: np.ndarray, to_bus: np.ndarray) -> np.ndarray:
    """1, 2, … among the branches between the same two buses, whichever way round and whether in service or not."""
    pairs = pd.DataFrame({"low": np.minimum(from_bus, to_bus), "high": np.maximum(from_bus, to_bus)})
    return pairs.groupby(["low", "high"]).cumcount().to_numpy() + 1


def groups(buses: np.ndarray, from_bus: np.ndarray, to_bus: np.ndarray) -> np.ndarray:
    """For each of some distinct buses, its connected group, numbered from 0. Links to other buses count for nothing."""
    index = pd.Index(buses)
    ends = np.array([index.get_indexer(from_bus), index.get_indexer(to_bus)])
    ends = ends[:, (ends >= 0).all(axis=0)]
    links = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(buses), len(buses)))
    return connected_components(links, directed=False)[1].astype(np.int64)


def reference_buses(tables: GridTables) -> np.ndarray:
    buses = tables.buses
    return pd.unique(buses["bus"].to_numpy()[buses["reference"].to_numpy() & buses["in_service"].to_numpy()])


def running_units(tables: GridTables) -> pd.Series:
    """For each generator, whether it is in service at a bus that is."""
    buses, units = tables.buses, tables.generators
    dead = buses["bus"].to_numpy()[~buses["in_service"].to_numpy()]
    return pd.Series(units["in_service"].to_numpy() & ~np.isin(units["bus"].to_numpy(), dead), units.index)


def head_units(tables: GridTables) -> pd.Series:
    """For each generator, whether it stands for the grid above a feeder: the external grids, or each head's slack."""
    units = tables.generators
    bus = units["bus"].to_numpy()
    at_head = units["in_service"].to_numpy() & np.isin(bus, reference_buses(tables))
    heads = at_head & (units["kind"].to_numpy() == "external")
    if not heads.any():
        slack = units["slack"].eq(True).to_numpy()
        slack_first = np.append(np.flatnonzero(at_head & slack), np.flatnonzero(at_head & ~slack))
        heads[slack_first[np.unique(bus[slack_first], return_index=True)[1]]] = True
    return pd.Series(heads, units.index)


def parts(tables: GridTables, branches: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The buses in service, and for each the number of the part that `branches` join it to."""
    buses = pd.unique(tables.buses["bus"][tables.buses["in_service"]].to_numpy())
    closed = branches[branches["in_service"] & branches["from_closed"] & branches["to_closed"]]
    return buses, groups(buses, closed["from_bus"].to_numpy(), closed["to_bus"].to_numpy())


def islands(tables: GridTables, branches: pd.DataFrame, *, feeder: bool) -> list[list[int]]:
    """The groups of buses in service that `branches` leave apart from a feeder's heads, or from the main grid."""
    references = reference_buses(tables)
    if not len(references):
        return []
    buses, group = parts(tables, branches)
    supplied = group[np.isin(buses, references)]
    if not feeder:
        supplied = supplied[[np.bincount(group)[supplied].argmax()]]
    apart = ~np.isin(group, supplied)
    return [sorted(part.tolist()) for _, part in pd.Series(buses[apart]).groupby(group[apart])]


def within_a_turn(size: int, from_node: np.ndarray, to_node: np.ndarray, shift_degree: np.ndarray) -> np.ndarray:
    """The same phase shifts, moved by whole turns so that those round any loop add up to half a turn at most.

    A linear power flow takes 360° round a loop for a driving angle, where there is none.
    """

    def turns(degrees: np.ndarray) -> np.ndarray:
        return np.ceil(degrees / 360 - 0.5)

    if not shift_degree.any():
        return shift_degree
    shift = shift_degree - 360 * turns(shift_degree)
    across = {}
    for start, end, degrees in zip(from_node.tolist(), to_node.tolist(), shift.tolist(), strict=True):
        across[start, end], across[end, start] = degrees, -degrees
    links = coo_array((np.ones(len(shift)), (from_node, to_node)), shape=(size, size)).tocsr()
    order, parent = breadth_first_order(links, 0, directed=False)
    lag = np.zeros(size)
    for node in order[1:].tolist():
        lag[node] = lag[parent[node]] + across[parent[node], node]
    return np.asarray(shift - 360 * turns(shift - (lag[to_node] - lag[from_node])))


def name_buses(buses: list[int]) -> str:
    if len(buses) == 1:
        return f"bus {buses[0]}"
    shown = [str(bus) for bus in buses[:8]] + ([f"{len(buses) - 8} more"] if len(buses) > 8 else [])
    return f"buses {', '.join(shown[:-1])} and {shown[-1]}"
