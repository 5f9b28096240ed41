"""What a worker process runs. It does not import Prefect, so a worker starts quickly and stays small."""

import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any


class Solved:
    """A batch's results. It is no dataclass, since Prefect would search one for futures."""

    def __init__(self, results: list[Any], seconds: float) -> None:
        self.results, self.seconds = results, seconds


def solve_batch(function: Callable[[Any], Any], jobs: Sequence[Any], ends_at: float) -> Solved:
    """No solve runs past `ends_at`, a time.time()."""
    from flexclear.models.solver.program import solves_end_by  # after `prepare`, which sets Ctrl-C aside first

    began = time.perf_counter()
    with solves_end_by(ends_at):
        results = [function(job) for job in jobs]
    return Solved(results, time.perf_counter() - began)


def prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_stop_with_parent, args=[os.getppid()], daemon=True).start()
    for module in ("clearing.clear", "methods.interface_benders"):
        import_module(f"flexclear.models.{module}")


def _stop_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)
