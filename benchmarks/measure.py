"""What every benchmark is given, and how it measures."""

import compileall
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeVar

import flexclear
from flexclear.models.dso import dual_vertices
from flexclear.models.dso.regions import worth
from flexclear.models.market.results import Clearing
from flexclear.models.network import ac_power_flow, dc_flows, outages
from flexclear.models.physics import linearisation, transmission_limits
from flexclear.models.tso import generators

T = TypeVar("T")


@dataclass(frozen=True)
class Bench:
    scratch: Path
    data: Path
    peers: Path


class Measurement(NamedTuple):
    name: str
    measured: str
    beside: str
    ratio: str


class Finished(NamedTuple):
    seconds: float
    peak_mb: float
    output: str


def cold(work: Callable[[], T]) -> tuple[float, T]:
    """The time that some work takes with nothing cached, and its result."""
    for cache in (
        dual_vertices.dual_vertices_of,
        dual_vertices._tight_together,
        worth.worth_of,
        generators._compiled,
        linearisation.limits_of,
        transmission_limits._ratings,
        ac_power_flow.admittances,
        dc_flows.dc_flows_of,
        outages.outages_of,
    ):
        cache.cache_clear()
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def _peak_mb(pid: int) -> float:
    """From Linux's /proc. The figure that wait4 gives would include this process's own peak."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0.0


def process(*words: object, **variables: str) -> Finished:
    """A whole process, from start to exit."""
    with tempfile.TemporaryFile("w+") as output:
        started, peak_mb = time.perf_counter(), 0.0
        child = subprocess.Popen(list(map(str, words)), stdout=output, stderr=output, env=os.environ | variables)
        while child.poll() is None:
            peak_mb = max(peak_mb, _peak_mb(child.pid))
            time.sleep(0.02)
        seconds = time.perf_counter() - started
        output.seek(0)
        text = output.read()
    require(child.returncode == 0, f"{words} failed: {text[-2000:]}")
    return Finished(seconds, peak_mb, text)


@lru_cache(1)
def compile_source() -> None:
    """As installing a package does. Else a process that may keep no bytecode would compile it all at each start."""
    compileall.compile_dir(flexclear.__path__[0], quiet=1)


def command(*words: object) -> Finished:
    compile_source()
    return process(sys.executable, "-m", "flexclear", *words)


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        sys.exit(f"The benchmark is void: {otherwise}")


def require_optimal_and_contested(clearings: Iterable[Clearing]) -> None:
    clearings = list(clearings)
    require(all(clearing.status == "optimal" for clearing in clearings), "a window did not end optimal")
    buyers = {one.buyer for clearing in clearings for period in clearing.periods for one in period.activations}
    require(buyers == {"tso", "dso"}, "both operators must buy")
