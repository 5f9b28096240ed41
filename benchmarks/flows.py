"""A window's AC power flows of one feeder, beside power-grid-model's batch calculation."""

import timeit
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.instances import LOOK_AHEAD
from benchmarks.measure import Bench, Measurement, process, require
from benchmarks.processes import INTERVALS_A_DAY
from flexclear.data_lake.grids import read_grid
from flexclear.examples.ieee import loaded_feeder
from flexclear.models.market.window import Feeder
from flexclear.models.physics.operating_point import firm_demand, operating_point

_BATCHES = 2 * LOOK_AHEAD, INTERVALS_A_DAY  # a window before the purchases and after; and a day
_FLOWS_TIMED = 2000  # of which the quickest batch counts
_SAME_PU = 1e-8  # power-grid-model's own tolerance


def _voltages(feeder: Feeder, demands: np.ndarray) -> list[np.ndarray]:
    return [operating_point(feeder, demand).voltages for demand in demands]


def against_power_grid_model(bench: Bench) -> Iterator[Measurement]:
    for count, name in product(_BATCHES, ("case33bw", "case141")):
        feeder = loaded_feeder(read_grid((bench.data / "grids" / f"{name}.m").read_bytes(), f"{name}.m"))
        grid, case = feeder.grid, bench.scratch / f"{name}.npz"
        demands = firm_demand(feeder) * np.random.default_rng(0).uniform(0.7, 1.3, (count, grid.size))
        np.savez(
            case,
            demand=demands,
            base_mva=grid.base_mva,
            from_node=grid.from_node,
            to_node=grid.to_node,
            impedance_pu=grid.r_pu + 1j * grid.x_pu,
            head=grid.slack,
            head_voltage_pu=feeder.head_voltage_pu,
            repeats=_FLOWS_TIMED // count,
        )
        process(bench.peers, Path(__file__).with_name("pgm_flows.py"), case)
        peer, solve = np.load(case), partial(_voltages, feeder, demands)
        seconds = min(timeit.repeat(solve, number=1, repeat=_FLOWS_TIMED // count))
        for method in ("newton_raphson", "iterative_current"):
            require(abs(peer[method] - solve()).max() < _SAME_PU, f"{method} finds other voltages in {name}")
            theirs = float(peer[f"{method} seconds"])
            yield Measurement(
                f"{count} power flows of {grid.size} buses",
                f"{1e3 * seconds:.2f} ms",
                f"power-grid-model's {method} {1e3 * theirs:.2f} ms",
                f"{seconds / theirs:.1f}× the time",
            )
