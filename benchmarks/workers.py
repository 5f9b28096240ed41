"""One window of hard blocks, on one worker and on two."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

import pandas as pd

import flexclear
from benchmarks.families import Family, behind_full_lines
from benchmarks.measure import Bench, Measurement, command, require
from flexclear.examples.study import START
from flexclear.flows.hosting.runtime import prepare_environment
from flexclear.flows.hosting.server import HOST

HARD = Family(bids=40, feeders=15)
_LOADED = (
    "flexclear.flows.clearing",
    "flexclear.models.methods.interface_benders",
    "prefect.task_engine",
    "prefect_dask",
)


@contextmanager
def _standing_cluster(workers: int) -> Iterator[str]:
    """It has loaded its libraries, as one that clears every interval has, and has seen no block."""
    from distributed import Client, LocalCluster

    prepare_environment()
    local = {"host": HOST, "dashboard_address": f"{HOST}:0", "silence_logs": 50}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **local) as cluster:
        with Client(cluster) as client:
            for module in _LOADED:
                import_module(module)  # the scheduler is in this process
                client.run(exec, f"import {module}", {})
            client.run(logging.disable, logging.INFO)  # or each task prints a line in the table
        yield cluster.scheduler_address


def hard_blocks(bench: Bench) -> Iterator[Measurement]:
    def run(label: str, *options: object) -> pd.Series:
        folder = behind_full_lines(bench.scratch / label, bench.data, HARD, seed=0)
        finished = command("run", folder, "--at", START.isoformat(), *options)
        require("solved here" not in finished.output, "the workers did not do the work")
        found = flexclear.open(folder).query("select * from runs").iloc[0]
        require(found["status"] == "optimal", "a window did not end optimal")
        return pd.Series({"solving": found["seconds"], "whole": finished.seconds, "objective": found["objective"]})

    def shown(times: pd.Series) -> str:
        return f"{times['solving']:.1f} s (the whole command {times['whole']:.0f} s)"

    one, local = run("one"), run("local", "--workers", 2)
    with _standing_cluster(2) as address:
        dask = run("dask", "--dask", address)
    for kind, two in (("local", local), ("Dask", dask)):
        require(two["objective"] == one["objective"], f"two {kind} workers answer otherwise")
        name = f"{HARD.feeders * HARD.look_ahead} hard blocks on two {kind} workers"
        yield Measurement(name, shown(two), f"one: {shown(one)}", f"{one['solving'] / two['solving']:.2f}× faster")
