"""One interval by PyPSA's security-constrained dispatch on HiGHS. Prints its cost, and the median time of solving.

It runs in the peers' environment, on the file that peer_case.py writes.
"""

import json
import logging
import statistics
import sys
import time
from pathlib import Path

from pypsa_day import SOLVER, network_of


def main() -> None:
    logging.disable(logging.WARNING)
    case, times = json.loads(Path(sys.argv[1]).read_text()), []
    for _ in range(case["repeats"]):
        network, started = network_of(case), time.perf_counter()
        network.optimize.optimize_security_constrained(branch_outages=network.lines.index[case["outages"]], **SOLVER)
        times.append(time.perf_counter() - started)
    print("cost and seconds:", network.objective, statistics.median(times))


main()
