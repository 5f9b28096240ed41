"""Power flows of a grid file as it stands, by our models and by pypowsybl's."""

import io
import zipfile

import numpy as np

from flexclear.models.network.dc_flows import dc_flows_of
from flexclear.models.network.regulated_flow import first_guess, injected, solve_regulated
from flexclear.tasks.grids.build import build_grid, grid_generators, grid_injections


class AsItStands:
    """Each unit at the file's output, with the reference bus balancing."""

    def __init__(self, tables):
        self.grid = grid = build_grid("transmission", tables, feeder=False)
        self.firm = np.zeros(grid.size, complex)
        for row in grid_injections(tables, feeder=False).itertuples():
            if row.bus in grid.nodes:
                self.firm[grid.nodes[row.bus]] += complex(row.p_mw, row.q_mvar) * (-1 if row.kind == "load" else 1)
        self.units = grid_generators(tables, grid)
        for unit in self.units:
            self.firm[unit.node] += unit.p_max_mw if unit.p_min_mw == unit.p_max_mw else 0

    def dc_flows_mw(self):
        return dc_flows_of(self.grid).flows(self.firm.real - self.grid.shunt_mw)

    def ac(self, reactive_limits=True):
        """The reference unit's MW, and the voltage at each bus."""
        grid = self.grid
        set_pu, limits = np.full(grid.size, np.nan), np.zeros((2, grid.size))
        for unit in self.units:
            limits[:, unit.node] += unit.q_min_mvar, unit.q_max_mvar
            set_pu[unit.node] = unit.v_set_pu or set_pu[unit.node]
        held = ~np.isnan(set_pu)
        limits[:, grid.slack if reactive_limits else held] = -np.inf
        limits[1, grid.slack if reactive_limits else held] = np.inf
        start = first_guess(grid, self.firm.real, np.nan_to_num(set_pu, nan=1.0))
        firm = self.firm + 1j * np.where(held, 0, limits[0])
        voltages, _ = solve_regulated(grid, firm, set_pu, np.where(held, limits, 0), held, start)
        slack_mw = (injected(grid, voltages) - self.firm).real[grid.slack]
        return slack_mw, {bus: abs(voltages[node]) for bus, node in grid.nodes.items() if bus not in grid.outside}


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return packed.getvalue()


def unzipped(data):
    archive = zipfile.ZipFile(io.BytesIO(data))
    return {name: archive.read(name) for name in archive.namelist()}


def exported(network, form="CGMES", **parameters):
    """A zip, as pypowsybl writes it."""
    return network.save_to_binary_buffer(form, parameters).getvalue()
