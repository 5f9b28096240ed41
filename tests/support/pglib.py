"""A MATPOWER case as a market of its own, and as a pandapower network that is made straight from its text."""

import re
import shutil

import numpy as np
from support.cleared import clear

import flexclear


def cleared_case(file, folder, *keys, top="look_ahead = 1", sources=""):
    """One hour on the file's own loads. `keys` are lines of [transmission]."""
    folder.mkdir(exist_ok=True)
    shutil.copyfile(file, folder / "grid.m")
    lines = ["interval_minutes = 60", top, "[transmission]", 'grid = "grid.m"', *keys, "[sources]", sources]
    (folder / "market.toml").write_text("\n".join(lines) + "\n")
    return flexclear.open(clear(folder))


def matrices(file):
    text = re.sub(r"%.*", "", file.read_text())

    def matrix(name):
        body = re.search(rf"mpc\.{name} = \[(.*?)\];", text, re.DOTALL)[1]
        return np.array([row.split() for row in body.split(";") if row.strip()], dtype=float)

    return float(re.search(r"baseMVA = (\S+);", text)[1]), matrix("bus"), matrix("gen"), matrix("branch")


def power_flow(file, output_mw, v_pu, without=None):
    """pandapower's Newton solver, on its own admittance matrices: its converter changes some transformers.

    Gives the voltages, the MVA that the units give at each bus, and the MVA at the worse end of each branch.
    """
    from pandapower.pypower.idx_brch import branch_cols
    from pandapower.pypower.makeYbus import makeYbus
    from pandapower.pypower.newtonpf import newtonpf

    base, bus, gen, branch = matrices(file)
    index = {number: at for at, number in enumerate(bus[:, 0])}
    at = np.array([index[number] for number in gen[:, 0]])
    branch = np.hstack([branch, np.zeros((len(branch), branch_cols - branch.shape[1]))])
    branch[:, :2] = [[index[number] for number in ends] for ends in branch[:, :2]]
    if without is not None:
        branch[without, 10] = 0
    start = np.array([v_pu[number] for number in bus[:, 0]], dtype=complex)
    bus[:, 0] = np.arange(len(bus))
    admittance, from_end, to_end = makeYbus(base, bus, branch)
    load = bus[:, 2] + 1j * bus[:, 3]
    injection = (np.bincount(at, output_mw, len(bus)) - load) / base
    reference = np.flatnonzero(bus[:, 1] == 3)
    held = np.setdiff1d(at[gen[:, 7] > 0], reference)
    free = np.setdiff1d(np.arange(len(bus)), np.r_[reference, held])
    ppci = {"baseMVA": base, "bus": np.hstack([bus, np.zeros((len(bus), 10))]), "gen": gen, "branch": branch}
    ppci |= {
        name: np.zeros((0, 30)) for name in ("svc", "tcsc", "ssc", "vsc", "bus_dc", "branch_dc", "source_dc", "load_dc")
    }
    ppci["internal"] = {}
    options = {"tolerance_mva": 1e-9, "max_iteration": 30, "numba": False, "algorithm": "nr", "v_debug": False}
    options |= dict.fromkeys(("voltage_depend_loads", "distributed_slack", "use_umfpack", "tdpf"), False)
    voltages, converged, *_ = newtonpf(
        admittance, injection, start, reference, held, free, ppci, options | {"permc_spec": None}
    )
    assert converged
    ends = (
        voltages[branch[:, end].astype(int)] * (own @ voltages).conj() for end, own in enumerate((from_end, to_end))
    )
    return abs(voltages), voltages * (admittance @ voltages).conj() * base + load, base * np.maximum(*map(abs, ends))
