"""Which buses a grid's branches connect."""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from flexclear.data_lake.schemas.grid_tables import GridTables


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
    return pd.unique(buses["bus"][buses["reference"] & buses["in_service"]].to_numpy())


def islands(tables: GridTables, branches: pd.DataFrame, *, feeder: bool) -> list[list[int]]:
    """The groups of buses in service that `branches` leave apart from a feeder's heads, or from the main grid."""
    buses = pd.unique(tables.buses["bus"][tables.buses["in_service"]].to_numpy())
    references = reference_buses(tables)
    if not len(references):
        return []
    closed = branches[branches["in_service"] & branches["from_closed"] & branches["to_closed"]]
    group = groups(buses, closed["from_bus"].to_numpy(), closed["to_bus"].to_numpy())
    supplied = group[np.isin(buses, references)]
    if not feeder:
        supplied = supplied[[np.bincount(group)[supplied].argmax()]]
    apart = ~np.isin(group, supplied)
    return [sorted(part.tolist()) for _, part in pd.Series(buses[apart]).groupby(group[apart])]


def name_buses(buses: list[int]) -> str:
    if len(buses) == 1:
        return f"bus {buses[0]}"
    shown = [str(bus) for bus in buses[:8]] + ([f"{len(buses) - 8} more"] if len(buses) > 8 else [])
    return f"buses {', '.join(shown[:-1])} and {shown[-1]}"
