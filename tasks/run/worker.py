"""What a worker process runs. It does not import Prefect, so a worker starts quickly and stays small."""

import gc
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from importlib import import_module
from typing import Any


class Solved:
    """A batch's results, and the time of each. It is no dataclass, since Prefect would search one for futures."""

    def __init__(self, results: list[Any], seconds: list[float]) -> None:
        self.results, self.seconds = results, seconds


def solve_batch(function: Callable[[Any], Any], jobs: Sequence[Any], ends_at: float) -> Solved:
    """No solve runs past `ends_at`, a time.time()."""
    from flexclear.models.solver.program import solves_end_by  # after `prepare`, which sets Ctrl-C aside first

    solved = Solved([], [])
    with solves_end_by(ends_at):
        for job in jobs:
            began = time.perf_counter()
            solved.results.append(function(job))
            solved.seconds.append(time.perf_counter() - began)
    return solved


def local_pool(workers: int) -> Executor:
    from loky import get_reusable_executor  # replaces a pool that has lost a worker

    single = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return get_reusable_executor(workers, timeout=600, initializer=prepare, env=single)


def start_workers(workers: int) -> None:
    """Lets them load the models while the caller goes on. One worker is the caller itself."""
    if workers > 1:
        local_pool(workers).submit(int)


def load_models() -> None:
    """Without the parts of SciPy that Pyomo loads in case they are wanted, which take longer than Pyomo does."""
    from flexclear.expectations.library import putting_off

    import_module("scipy.sparse")  # or Pyomo would wait for SciPy, and load them then
    with putting_off(("scipy.stats", "scipy.integrate", "scipy.spatial")):
        import_module("pyomo.core")
    for module in ("clearing.clear", "methods.interface_benders"):
        import_module(f"flexclear.models.{module}")


def prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_stop_with_parent, args=[os.getppid()], daemon=True).start()
    gc.disable()  # what is loaded now stays, and need not be searched for garbage, then or later
    load_models()
    gc.freeze()
    gc.enable()


def _stop_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)
