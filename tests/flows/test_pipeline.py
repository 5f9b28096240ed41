"""What a real Prefect server records of each flow: the steps by name, and which waited for which."""

import time
from datetime import timedelta

import httpx
import pytest
from prefect import flow
from support.times import QUARTER, TEN

from flexclear.data_lake.errors import InputError
from flexclear.flows.clearing import backfill, run
from flexclear.flows.compare import compare
from flexclear.flows.hosting.runtime import Server, prefect_session
from flexclear.flows.live import clear_due

pytestmark = pytest.mark.slow
INTAKE = ["ingest", "validate"]


def clearing(minute):
    return [f"{step} 2026-03-02T10:{minute:02}Z" for step in ("assemble", "solve", "settle")]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("prefect") / "prefect.db")
    yield server
    server.stop()


@pytest.fixture
def api(server):
    with prefect_session(server=server) as url, httpx.Client(base_url=url, timeout=60) as client:
        yield client


def recorded(api, state, last):
    """A flow run's steps in the order of their starts. They reach the server a moment after the flow has ended."""
    only = {"flow_runs": {"id": {"any_": [str(state.state_details.flow_run_id)]}}}
    for _ in range(300):
        found = api.post("/task_runs/filter", json=only).json()
        ended = [one for one in found if one["end_time"]]
        if len(ended) == len(found) and any(one["name"] == last for one in ended):
            return sorted((one for one in found if not one["name"].startswith("cut")), key=lambda s: s["start_time"])
        time.sleep(0.2)
    pytest.fail(f"the server has only {[one['name'] for one in found]}")


def waited_for(task_run):
    return [source["id"] for sources in task_run["task_inputs"].values() for source in sources]


def assert_chain(api, state, names):
    steps = recorded(api, state, names[-1])
    assert [step["name"] for step in steps] == names
    assert [waited_for(step) for step in steps] == [[], *([step["id"]] for step in steps[:-1])]
    return steps


def test_a_run_reads_as_the_pipeline_and_a_repeat_stops_where_it_finds_nothing_to_do(api, hand_market):
    folder = str(hand_market("ramp"))

    def once(**options):
        return run(folder, TEN.isoformat(), **options, return_state=True)

    assert_chain(api, once(), [*INTAKE, *clearing(0), "persist", "compact"])
    assert_chain(api, once(), INTAKE)  # a live interval is final
    once(label="study")
    assert_chain(api, once(label="study"), [*INTAKE, clearing(0)[0]])


def test_task_runs_reach_a_server_that_follows_the_temporary_one(server, hand_market):
    folder = str(hand_market("ramp"))
    with prefect_session():
        run(folder, TEN.isoformat())
    with prefect_session(server=server) as url, httpx.Client(base_url=url, timeout=60) as api:
        assert_chain(api, run(folder, TEN.isoformat(), return_state=True), INTAKE)


def test_a_bad_file_fails_validate_and_not_ingest(api, hand_market):
    folder = hand_market("ramp")
    (folder / "forecasts.csv").write_text("start,netw\n")
    state = run(str(folder), TEN.isoformat(), return_state=True)
    assert [step["state_type"] for step in assert_chain(api, state, INTAKE)] == ["COMPLETED", "FAILED"]
    with pytest.raises(InputError, match=r"forecasts\.csv"):
        state.result()


def test_a_backfill_keeps_its_chain_across_an_interval_that_it_skips(api, hand_market, monkeypatch):
    monkeypatch.setattr("flexclear.flows.clearing.COMMIT_SECONDS", 3600)
    folder = str(hand_market("ramp"))
    run(folder, (TEN + QUARTER).isoformat())
    state = backfill(folder, TEN.isoformat(), (TEN + 3 * QUARTER).isoformat(), label="live", return_state=True)
    assert_chain(api, state, [*INTAKE, *clearing(0), clearing(30)[1], "compact"])


def test_a_live_run_goes_on_from_the_last_step_that_was_completed(api, hand_market, monkeypatch):
    folder = hand_market("ramp")

    def fire(gate):
        return flow(lambda: clear_due(folder, gate, 1, None, timedelta(hours=1)), name="fire")(return_state=True)

    assert_chain(api, fire(TEN - QUARTER), [*INTAKE, *clearing(0), "persist", "compact"])
    monkeypatch.setattr("flexclear.tasks.intake.ingest.Ingestion.validate", lambda *_: 1 / 0)
    ingest, validate, assemble, *rest = recorded(api, fire(TEN), "compact")
    assert (validate["state_type"], waited_for(assemble)) == ("FAILED", [ingest["id"]])
    assert [step["name"] for step in (assemble, *rest)] == [*clearing(15), "persist", "compact"]


def test_a_comparison_reads_its_inputs_once(api, hand_market):
    state = compare(str(hand_market("ramp")), TEN.isoformat(), (TEN + QUARTER).isoformat(), 1, return_state=True)
    ingest, validate, *backfills = recorded(api, state, "validate")
    assert [ingest["name"], validate["name"]] == INTAKE
    assert [waited_for(step) for step in (validate, *backfills)] == [[ingest["id"]], *[[validate["id"]]] * 4]
