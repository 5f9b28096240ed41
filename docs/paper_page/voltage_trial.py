"""Case III under AC physics, to see whether turn-down can cure the voltages at buses 107 and 112."""

import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import flexclear
from flexclear.data_lake.grids import read_grid
from flexclear.examples import write_draft
from flexclear.examples.case_writer import matpower_case
from flexclear.examples.draft import Draft
from flexclear.examples.paper_cases import CASE_3
from flexclear.examples.study import study_market

BUSES = (107, 112)
_CONDENSERS = (104, 105, 107, 110, 112)  # their buses: all that are near
_COVERED_PEAK = 1.005  # Case III's 0.98, and the losses
# Whether the condensers run, and the lower limit at BUSES. 1.018 is just above the lowest voltage without them.
_VARIANTS = ((True, 0.94), (False, 0.94), (False, 1.018), (False, 1.03))


@dataclass(frozen=True)
class Trial:
    """Lists are by hour, and mappings by bus. Before and after, the generators hold the same voltages."""

    condensers: bool
    floor_pu: float
    before_pu: Mapping[int, list[float]]
    after_pu: Mapping[int, list[float]]
    too_low: Mapping[int, list[bool]]  # before clearing
    secure: list[bool]
    shed_mwh: float
    turn_down_mwh: float


def voltage_trials(folder: Path) -> list[Trial]:
    return [_trial(folder / f"ac-{number}", *variant) for number, variant in enumerate(_VARIANTS, 1)]


def _draft(condensers: bool, floor_pu: float) -> Draft:
    draft = study_market(replace(CASE_3, physics="ac", covered_peak=_COVERED_PEAK))
    grid = read_grid(draft.files["transmission.m"], "transmission.m")
    buses, units = grid.buses, grid.generators
    grid = replace(
        grid,
        buses=buses.assign(v_min_pu=buses["v_min_pu"].mask(buses["bus"].isin(BUSES), floor_pu)),
        generators=units.assign(in_service=~units["bus"].isin(() if condensers else _CONDENSERS)),
    )
    return replace(draft, files=draft.files | {"transmission.m": matpower_case(grid, "transmission", "A trial.")})


def _trial(folder: Path, condensers: bool, floor_pu: float) -> Trial:
    write_draft(draft := _draft(condensers, floor_pu), folder)
    span = ["--from", draft.start.isoformat(), "--to", draft.end.isoformat()]
    command = [sys.executable, "-P", "-m", "flexclear", "backfill", str(folder), *span]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    market = flexclear.open(folder)
    runs = market.query("SELECT * FROM runs ORDER BY start")
    if (runs["status"] != "optimal").any():
        raise SystemExit("Case III in AC has intervals with no proven optimum, so the page was left as it is.")

    def voltages(view: str) -> dict[int, list[float]]:
        sql = f"SELECT v_pu FROM {view} WHERE network = 'transmission' AND bus = ? ORDER BY start"
        return {bus: market.query(sql, [bus])["v_pu"].tolist() for bus in BUSES}

    low = market.query("FROM violations WHERE stage = 'before' AND network = 'transmission' AND kind = 'undervoltage'")
    return Trial(
        condensers,
        floor_pu,
        before_pu=voltages("voltages_before"),
        after_pu=voltages("voltages"),
        too_low={bus: runs["start"].isin(low["start"][low["element"] == f"bus {bus}"]).tolist() for bus in BUSES},
        secure=runs["secure"].tolist(),
        shed_mwh=float(runs["shed_mw"].sum()),
        turn_down_mwh=float(market.query("SELECT mw FROM activations WHERE direction = 'turn_down'")["mw"].sum()),
    )
