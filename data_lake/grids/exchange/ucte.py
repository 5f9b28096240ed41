"""A file in the UCTE data exchange format."""

from flexclear.data_lake.grids.exchange.buses import Layout
from flexclear.data_lake.grids.exchange.powsybl import load
from flexclear.data_lake.grids.exchange.tables import Conventions, network_tables
from flexclear.data_lake.schemas.grid_tables import GridTables

# A unit is called after its node, and a branch's id ends in its order code.
_CONVENTIONS = Conventions(
    lambda own_id, _: own_id.removesuffix("_generator"), lambda own_id: own_id[-1:], marks_slack=True
)
_REMEDY = "Its fields stand in fixed columns, under a first line ##C 2007.05.01: check that, or export it again."


def read_ucte(text: str, name: str) -> GridTables:
    lines = "".join(f"{line}\n" for line in text.replace("\r\n", "\n").replace("\r", "\n").split("\n") if line.strip())
    parameters = {"ucte.import.combine-phase-angle-regulation": "false", "ucte.import.create-areas": "false"}
    layout = Layout(load({"grid.uct": lines.encode()}, name, "a UCTE file", _REMEDY, parameters).network, name)
    places = layout.table("bus_breaker_view_buses").get("geographicalName", {})
    for code, bus in layout.by_id.items():
        bus.name = code
        bus.aliases.append(places.get(code))
    return network_tables(layout, _CONVENTIONS)
