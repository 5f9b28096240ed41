"""The scheduled flow, fired by hand at chosen gate closures: every interval gets a dispatch."""

import threading
from dataclasses import replace
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from prefect import flow, get_client
from support.long_markets import column, set_keys, stretch_ramp
from support.times import QUARTER, TEN

import flexclear
from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.sources import source_files
from flexclear.data_lake.store.lake import Lake
from flexclear.flows.live import clear_due
from flexclear.health import live_status
from flexclear.models.market.results import SolverError
from flexclear.tasks.run import solve_with_fallback

pytestmark = pytest.mark.usefixtures("prefect_server")
G2 = "select mw from dispatch where generator = 'G2' order by start"


@pytest.fixture(autouse=True)
def no_wait_for_writers(monkeypatch):
    """These tests have closed their files before they fire."""
    monkeypatch.setattr(source_files, "UNATTENDED_QUIET_SECONDS", 0)


def fire(folder, index, catch_up=timedelta(hours=24)):
    """The run at the gate closure of the interval `index` after ten o'clock. Gives that interval's row."""
    flow(lambda: clear_due(folder, TEN + (index - 1) * QUARTER, 1, None, catch_up), name="fire")()
    return Lake(folder).arrow("from runs where start = ?", [TEN + index * QUARTER]).to_pylist()[0]


def fail(monkeypatch, *models):
    real = solve_with_fallback.clear

    def clear(window, *, model, **options):
        if model in models:
            raise SolverError("HiGHS gave up")
        return real(window, model=model, **options)

    monkeypatch.setattr(solve_with_fallback, "clear", clear)


@pytest.mark.slow
def test_it_catches_up_in_order_and_leaves_artifacts(hand_market):
    folder = hand_market("ramp")
    set_keys(folder, name="artifacts")
    fire(folder, 0)
    fire(folder, 3)
    assert column(folder, G2) == pytest.approx([5, 15, 25, 25])
    assert fire(folder, 2)["version"] == 1
    with get_client(sync_client=True) as client:
        tables = [found.data for found in client.read_artifacts() if '"market": "artifacts"' in str(found.data)]
    assert len(tables) == 4
    assert any('"tso_cost": 275' in table for table in tables)


@pytest.mark.slow
def test_catching_up_has_bounds_and_status_shows_the_gap(ingested_market):
    folder = stretch_ramp(ingested_market("ramp"), TEN, 12)
    fire(folder, 0)
    fire(folder, 8, catch_up=2 * QUARTER)
    status = live_status(Lake(folder), load_settings(folder), TEN + 7.5 * QUARTER, timedelta(hours=24))
    assert (status.gaps, status.healthy) == (((TEN + QUARTER, TEN + 4 * QUARTER),), False)
    assert (status.next_gate, status.next_interval) == (TEN + 8 * QUARTER, TEN + 9 * QUARTER)
    fire(folder, 8)
    assert live_status(Lake(folder), load_settings(folder), TEN + 8.1 * QUARTER, timedelta(hours=24)).healthy
    overdue = live_status(Lake(folder), load_settings(folder), TEN + 8.5 * QUARTER, timedelta(hours=24))
    assert overdue.gaps == ((TEN + 9 * QUARTER,) * 2,)


def test_a_failed_solver_falls_back_on_the_sequential_model(ingested_market, monkeypatch, cli, caplog):
    folder = ingested_market("competition")
    fail(monkeypatch, "embedded")
    done = cli("run", folder, "--at", TEN.isoformat())
    assert done.status == 1
    assert "HiGHS gave up. The sequential model was used" in done.err
    assert [record.exc_info[0] for record in caplog.records if record.name == "flexclear"] == [SolverError]
    (run,) = Lake(folder).arrow("from runs").to_pylist()
    assert (run["status"], run["fallback"], run["degraded"], run["lower_bound"]) == ("failed", "sequential", True, None)
    assert run["tso_cost"] == pytest.approx(4570, abs=0.01)
    assert flexclear.open(folder).replay().same
    flexclear.open(folder).run(at=TEN)
    assert "1 of 1 intervals were cleared by a fallback" in caplog.text


@pytest.mark.slow
def test_with_no_solver_it_follows_the_last_plan_and_then_merit_order(ingested_market, monkeypatch):
    folder = ingested_market("ramp")
    set_keys(folder, look_ahead=3)
    fire(folder, 0)
    fail(monkeypatch, "embedded", "sequential")
    assert [fire(folder, index)["fallback"] for index in (1, 2, 3)] == ["plan", "plan", "merit_order"]
    assert column(folder, G2) == pytest.approx([5, 15, 25, 25])
    assert flexclear.open(folder).replay(TEN + QUARTER).same


def test_a_deadline_that_is_too_short_still_gives_a_dispatch(ingested_market):
    folder = ingested_market("competition")
    set_keys(folder, interval_minutes=15, deadline_seconds=1e-9)
    assert fire(folder, 0)["status"] != "optimal"
    supplied = "select (select sum(mw) from dispatch) + shed_mw from runs"
    assert 108 <= column(folder, supplied)[0] <= 119


def test_a_method_that_hangs_is_interrupted(ingested_market, monkeypatch):
    folder = ingested_market("ramp")
    set_keys(folder, deadline_seconds=0.1)
    monkeypatch.setattr("flexclear.tasks.run.solve_with_fallback.GRACE_SECONDS", 0)
    monkeypatch.setattr(solve_with_fallback, "clear", lambda *_, **__: threading.Event().wait(60))
    run = fire(folder, 0)
    assert (run["fallback"], "still running" in run["degraded_reason"]) == ("merit_order", True)
    assert column(folder, "select sum(mw) from dispatch") == pytest.approx([100])


def test_a_fault_in_settling_does_not_hold_up_the_dispatch(ingested_market, monkeypatch):
    monkeypatch.setattr("flexclear.tasks.run.interval_clearer.settlement_rows", lambda *_: 1 / 0)
    run = fire(ingested_market("ramp"), 0)
    assert (run["tso_cost"], "not settled" in run["degraded_reason"]) == (pytest.approx(275), True)


@pytest.mark.parametrize("command", ["run", pytest.param("backfill", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_failed_compaction_is_only_warned_of(ingested_market, monkeypatch, cli, command):
    def no_room(*_):
        raise OSError(28, "No space left on device")

    for name in ("tasks.steps.compact_label", "flows.clearing.compact_days"):
        monkeypatch.setattr(f"flexclear.{name}", no_room)
    last = TEN.replace(hour=23, minute=45)  # a backfill compacts as each day ends
    folder = stretch_ramp(ingested_market("ramp"), last, 6)
    when = ["--at", last] if command == "run" else ["--from", last, "--to", last + 2 * QUARTER]
    done = cli(command, folder, *when)
    assert (done.status, done.err.count("could not be compacted: [Errno 28]")) == (0, 1)
    assert column(folder, "select count(*) from runs") == [1 if command == "run" else 2]


def test_the_best_solution_at_the_deadline_is_shown_with_its_gap(ingested_market, monkeypatch, cli):
    real = solve_with_fallback.clear
    monkeypatch.setattr(
        solve_with_fallback, "clear", lambda *a, **k: replace(real(*a, **k), status="time_limit", lower_bound=1400)
    )
    done = cli("run", ingested_market("ramp"), "--at", TEN.isoformat())
    assert (done.status, "at most 75.00 EUR above the optimum" in done.err) == (0, True)


@pytest.mark.parametrize(
    ("file", "text"),
    [
        pytest.param("market.toml", "look_ahead = = 4", marks=pytest.mark.slow),
        pytest.param("transmission.m", "function mpc = half", marks=pytest.mark.slow),
        ("forecasts.csv", "start,netw"),
    ],
)
def test_a_file_that_breaks_degrades_the_run(ingested_market, file, text):
    folder = ingested_market("ramp")
    assert not fire(folder, 0)["degraded"]
    good = (folder / file).read_text()
    (folder / file).write_text(text)
    run = fire(folder, 1)
    assert (run["degraded"], run["tso_cost"]) == (True, pytest.approx(325))
    assert file in run["degraded_reason"]
    (folder / file).write_text(good)
    assert not fire(folder, 2)["degraded"]


def test_forecasts_that_have_run_out_degrade_the_run(ingested_market):
    run = fire(ingested_market("ramp"), 12)
    assert run["degraded"]
    assert "forecast" in run["degraded_reason"]


@pytest.mark.slow
def test_a_source_that_misbehaves_degrades_the_run(ingested_market, hand_market):
    folder = stretch_ramp(ingested_market("ramp"), TEN, 10)
    body, behaviour, released = (folder / "forecasts.csv").read_bytes(), ["good"], threading.Event()

    class Source(BaseHTTPRequestHandler):
        def do_GET(self):
            if behaviour[0] == "hang":
                released.wait(30)
                return
            self.send_response(behaviour[0] if isinstance(behaviour[0], int) else 200)
            self.send_header("Retry-After", "0")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if behaviour[0] == "half" else body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Source) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        source = f'{{ path = "http://127.0.0.1:{server.server_port}/f.csv", timeout_seconds = 0.5, retries = 0 }}'
        settings = folder / "market.toml"
        settings.write_text(settings.read_text().replace('"forecasts.csv"', source))
        try:
            for index, behaviour[0] in enumerate(["good", "hang", 429, 500, "half", "good"]):
                run = fire(folder, index)
                assert (run["status"], run["degraded"]) == ("optimal", behaviour[0] != "good")
        finally:
            released.set()
            server.shutdown()
    undisturbed = stretch_ramp(hand_market("congestion"), TEN, 10)
    for name in ("market.toml", "transmission.m", "town.m", "generators.csv"):
        (undisturbed / name).write_text((folder / name).read_text().replace(source, '"forecasts.csv"'))
    flexclear.open(undisturbed).backfill(TEN, TEN + 6 * QUARTER)
    assert column(folder, G2) == column(undisturbed, G2)
