"""Fills the results' columns of names from the grids that the window was cleared on."""

from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc

from flexclear.data_lake.config.settings import TRANSMISSION
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.data_lake.schemas.input_tables import BUS_COLUMNS
from flexclear.data_lake.schemas.names import MarketNames, element_name
from flexclear.data_lake.store.result_store import Record


class ResultNames:
    def __init__(self, grids: Mapping[str, GridTables]) -> None:
        self.buses = MarketNames({network: tables.bus_names.of for network, tables in grids.items()})
        self._units = grids[TRANSMISSION].unit_names.of if TRANSMISSION in grids else {}
        names = {f"{bus} {network}": name for network in grids for bus, name in self.buses.of(network).items()}
        self._places, self._names = pa.array(names, pa.string()), pa.array(names.values(), pa.string())

    def filled(self, record: Record) -> Record:
        return {name: self._filled(rows) for name, rows in record.items()} if self._places or self._units else record

    def _filled(self, rows: pa.Table) -> pa.Table:
        columns = rows.column_names
        networks = rows["network"] if "network" in columns else pa.repeat(TRANSMISSION, len(rows))
        for column in columns:
            if f"{column}_name" not in columns:
                continue
            if column in BUS_COLUMNS:
                places = pc.binary_join_element_wise(rows[column].cast(pa.string()), networks, " ")
                names = self._names.take(pc.index_in(places, self._places))
            elif column == "generator":
                names = pa.array(map(self._units.get, rows[column].to_pylist()), pa.string())
            else:
                pairs = zip(rows[column].to_pylist(), networks.to_pylist(), strict=True)
                names = pa.array([element_name(text, self.buses.of(network)) for text, network in pairs], pa.string())
            rows = rows.set_column(columns.index(f"{column}_name"), f"{column}_name", names)
        return rows
