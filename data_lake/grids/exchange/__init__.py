"""The formats that TSOs exchange: PSS/E RAW, CGMES and UCTE. pypowsybl reads them, and its network becomes tables."""

from flexclear.data_lake.grids.exchange.cgmes import read_cgmes
from flexclear.data_lake.grids.exchange.psse import read_raw
from flexclear.data_lake.grids.exchange.ucte import read_ucte

__all__ = ["read_cgmes", "read_raw", "read_ucte"]
