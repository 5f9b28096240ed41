"""Where the blocks are solved changes nothing."""

import os
import pickle
from contextvars import copy_context

import pytest
from prefect import flow
from prefect.context import SettingsContext, TaskRunContext, serialize_context
from prefect.settings import PREFECT_API_KEY, temporary_settings
from support.jobs import client_in_use, square, square_or_die, time_limit
from support.long_markets import assert_same, results

import flexclear
from flexclear.examples import write_example
from flexclear.models.solver.jobs import JobNames
from flexclear.models.solver.program import solves_end_by
from flexclear.tasks import cut
from flexclear.tasks.cut import block_mapper
from flexclear.tasks.run.packed_settings import PackedSettings
from flexclear.tasks.run.worker import Solved

pytestmark = pytest.mark.usefixtures("prefect_server")


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    pytest.importorskip("prefect_dask")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=1, **options) as cluster:
        yield cluster


def mapped(function, jobs, workers=1, dask=None, feeders=None):
    warnings, feeders = [], feeders or ["town"] * len(jobs)

    @flow
    def work():
        with block_mapper(workers, dask, warnings.append, thrifty=False) as mapper:
            return [mapper(function, jobs, JobNames("cut", feeders, f"round {number}")) for number in (1, 2)]

    return work(), warnings


@pytest.mark.parametrize(("jobs", "tasks"), [(24, cut.MOST_TASKS), (40, 2)])
def test_jobs_run_in_mapped_tasks_and_come_back_in_order(jobs, tasks):
    (first, second), _ = mapped(lambda job: (job, TaskRunContext.get().task_run.id), range(jobs))
    assert [job for job, _ in first] == [job for job, _ in second] == list(range(jobs))
    assert len({task for _, task in first}) == tasks


def test_a_task_is_named_by_its_feeders_and_round():
    feeders = ["north", "{south}", "north", "east", "west", "mill"]
    (first, second), _ = mapped(lambda _: TaskRunContext.get().task_run.name, range(6), feeders=feeders)
    assert first == [f"cut {feeder}: round 1" for feeder in feeders]
    assert set(second) == {"cut north, {south}, east and 2 more: round 2"}  # quick jobs share a task


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_time_limit_of_solves_reaches_the_workers(workers):
    with solves_end_by(4e9):
        assert mapped(time_limit, range(2), workers) == ([[4e9] * 2] * 2, [])


@pytest.mark.slow
def test_a_lost_process_costs_no_result():
    answers, warnings = mapped(square_or_die, [(number, os.getpid()) for number in range(6)], workers=2)
    assert answers == [[0, 1, 4, 9, 16, 25]] * 2
    assert "lost" in warnings[0]


@pytest.mark.slow
def test_processes_and_dask_give_what_threads_give(tmp_path, cluster, monkeypatch):
    example = write_example("demo", tmp_path)
    market, handed_over = flexclear.open(tmp_path), []
    at = example.start + (example.end - example.start) / 2
    real = cut.BlockMapper.__call__
    monkeypatch.setattr(cut.BlockMapper, "__call__", lambda s, *a: handed_over.append(type(s)) or real(s, *a))
    monkeypatch.setattr("flexclear.flows.hosting.observer.Observer.warn_once", lambda _, text: handed_over.append(text))
    market.run(at=at, label="threads")
    market.run(at=at, label="processes", workers=2)
    market.run(at=at, label="dask", dask=cluster.scheduler_address)
    assert {cut.BlockMapper, cut.ProcessMapper, cut.DaskMapper} <= set(handed_over)
    assert not any("solved here" in str(each) for each in handed_over)
    assert market.query("select status, degraded_reason from runs").values.tolist() == [["optimal", None]] * 3
    expected = results(tmp_path, "threads")
    assert_same(results(tmp_path, "processes"), expected)
    assert_same(results(tmp_path, "dask"), expected)


@pytest.mark.slow
def test_a_dask_worker_keeps_one_client_for_our_tasks_and_for_no_others(cluster):
    (first, second), _ = mapped(client_in_use, range(3), dask=cluster.scheduler_address)
    assert len({*first, *second} - {None}) == 1
    with cluster.get_client() as dask:
        assert dask.submit(client_in_use, 0).result() is None


@pytest.mark.slow
def test_a_cluster_that_loses_its_last_worker_costs_no_result(cluster):
    assert mapped(square, range(3), dask=cluster.scheduler_address) == ([[0, 1, 4]] * 2, [])
    answers, warnings = mapped(square_or_die, [(n, os.getpid()) for n in range(4)], dask=cluster.scheduler_address)
    assert answers == [[0, 1, 4, 9]] * 2
    assert "solved here" in warnings[0]


@pytest.mark.parametrize(
    ("jobs", "workers", "least", "most", "sizes"),
    [
        (1, 2, 1, 1, [1]),
        (8, 2, 1, 8, [2, 2, 1, 1, 1, 1]),
        (40, 2, 5, 40, [10, 10, 5, 5, 5, 5]),
        (12, 2, 1, 2, [2, 2, 2, 2, 1, 1, 1, 1]),
        (40, 3, 40, 80, [14, 13, 13]),
    ],
)
def test_tasks_for_several_workers_taper(jobs, workers, least, most, sizes):
    assert cut.tapering(jobs, workers, least, most) == sizes


def test_a_feeders_blocks_share_a_task_and_come_back_in_order():
    feeders = ["north", "south"] * 20
    (first, _), _ = mapped(lambda job: (job, TaskRunContext.get().task_run.name), range(40), feeders=feeders)
    assert first == [(job, f"cut {feeder}: round 1") for job, feeder in enumerate(feeders)]


def test_workers_begin_with_the_feeder_that_had_the_hardest_block(monkeypatch):
    mapper, handed = cut.BlockMapper(None, 2, print, thrifty=False), []

    def solved(batches):
        handed.append([job for batch in batches for job in batch.jobs])
        return [Solved([-job for job in batch.jobs], batch.jobs) for batch in batches]

    monkeypatch.setattr(mapper, "_map", solved)
    for _ in range(2):
        assert mapper(square, [3, 1, 4, 5], JobNames("cut", ["north", "south"] * 2)) == [-3, -1, -4, -5]
    assert handed == [[3, 4, 1, 5], [1, 5, 3, 4]]


def test_packed_settings_arrive_as_prefects_own_would():
    with temporary_settings({PREFECT_API_KEY: "secret"}):
        own = SettingsContext(**SettingsContext.get().serialize())
        with PackedSettings.current():
            sent = pickle.dumps(serialize_context()["settings_context"])
    arrived = copy_context().run(lambda: SettingsContext(**pickle.loads(sent)))
    assert arrived.settings == own.settings
    assert arrived.settings.api.key.get_secret_value() == "secret"
