"""Runs each pair side by side, and prints the ratios as a Markdown table. A wrong answer stops the run."""

import argparse
import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy is loaded

from benchmarks import energy, flows, hard, intake, lakes, processes, security, solvers, workers
from benchmarks.measure import Bench, Measurement

BENCHMARKS: dict[str, Callable[[Bench], Iterator[Measurement]]] = {
    "scip": solvers.against_scip,
    "milp": solvers.against_one_milp,
    "sixty": hard.sixty_bids,
    "bids": hard.many_bids,
    "families": hard.other_families,
    "look-ahead": hard.a_day_ahead,
    "price-setters": hard.many_price_setters,
    "branching": hard.own_branch_and_bound,
    "day": processes.a_day,
    "country": processes.a_country,
    "workers": workers.hard_blocks,
    "secure-day": security.a_secure_day,
    "secure-country": security.a_secure_country,
    "outages": security.outages_against_pypsa,
    "flows": flows.against_power_grid_model,
    "energy": partial(energy.three_batteries, look_ahead=8, compensate=True, draws=5),
    "energy-unpaid": partial(energy.three_batteries, look_ahead=8, compensate=False, draws=2),
    "energy-long": partial(energy.three_batteries, look_ahead=16, compensate=True, draws=3),
    "month": processes.a_month,
    "year": intake.a_year_of_forecasts,
    "check": intake.check_on_the_starter,
    "query": lakes.a_years_lake,
    "parts": solvers.cost_of_the_parts,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("only", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument("--data", type=Path, required=True, help="a folder with PGLib's and MATPOWER's cases in grids/")
    parser.add_argument("--peers", type=Path, required=True, help="the Python of an environment with peers.txt")
    arguments = parser.parse_args()
    if unknown := set(arguments.only) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {', '.join(sorted(unknown))}")
    print("| benchmark | measured | beside | ratio |\n|---|---|---|---|")
    for name in arguments.only or BENCHMARKS:
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["PREFECT_HOME"] = str(Path(scratch) / "prefect")
            for row in BENCHMARKS[name](Bench(Path(scratch), arguments.data, arguments.peers)):
                print(f"| {' | '.join(row)} |", flush=True)


main()
