"""When the schedule fires."""

import os
import re
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta

import httpx
import pytest
from cronsim import CronSim
from support.long_markets import BID_HEADER, column, set_keys, stretch_ramp
from support.times import TEN

from flexclear.data_lake.config.settings import Settings
from flexclear.flows.serve import gate_crons

MINUTE = timedelta(minutes=1)


@pytest.mark.parametrize(("interval", "gate"), [(1, 1), (15, 15), (15, 20), (60, 0), (30, 2000), (240, 75)])
def test_the_schedule_fires_at_every_gate_closure_and_no_other_time(interval, gate):
    settings = Settings(interval_minutes=interval, gate_closure_minutes=gate, transmission={"grid": "a.m"})
    midnight, fired = TEN.replace(hour=0), []
    for line in gate_crons(settings):
        for firing in CronSim(line, midnight - settings.gate_closure - timedelta(seconds=1)):
            if firing + settings.gate_closure >= midnight + timedelta(days=1):
                break
            fired.append(firing + settings.gate_closure)
    assert sorted(fired) == [midnight + index * settings.interval for index in range(1440 // interval)]


@pytest.mark.slow
def test_a_bid_file_dropped_between_two_firings_changes_the_second(hand_market, tmp_path, cli):
    """A real Prefect server fires a one-minute market. This waits for the clock: about two minutes, mostly idle."""
    first = datetime.now(UTC).replace(second=0, microsecond=0)
    folder = stretch_ramp(hand_market("ramp"), first, 30, MINUTE, loads=[110] * 30)
    (folder / "generators.csv").write_text("generator,price\nG2,30\n")
    (folder / "bids").mkdir()
    (folder / "bids.csv").rename(folder / "bids" / "dear.csv")
    set_keys(folder, interval_minutes=1, gate_closure_minutes=1)
    (folder / "market.toml").write_text((folder / "market.toml").read_text().replace("bids.csv", "bids/*.csv"))
    assert cli("status", folder).status == 1

    log = tmp_path / "serve.log"
    with log.open("w") as output:
        serve = subprocess.Popen(
            [sys.executable, "-m", "flexclear", "serve", folder, "--port", "0"],
            env=os.environ | {"PREFECT_HOME": str(tmp_path / "prefect")},
            stdout=output,
            stderr=subprocess.STDOUT,
        )

    def wait_for(condition):
        for _ in range(300):
            if found := condition():
                return found
            assert serve.poll() is None
            assert "failed" not in log.read_text()
            time.sleep(1)
        pytest.fail("it never happened")

    try:
        address = wait_for(lambda: re.search(r"http://127\.0\.0\.1:\d+", log.read_text()))[0]

        def fired():
            only = {"flow_runs": {"tags": {"all_": ["auto-scheduled"]}, "state": {"type": {"any_": ["COMPLETED"]}}}}
            runs = httpx.post(f"{address}/api/flow_runs/filter", json=only, timeout=60).json()
            return sorted(datetime.fromisoformat(run["expected_start_time"]) + MINUTE for run in runs)

        wait_for(fired)
        (before,) = column(folder, "select max(start) from runs")
        cheap = f"cheap,{first.isoformat()},{(first + 30 * MINUTE).isoformat()},Bakery,town,2,dr,turn_down,4,20\n"
        (folder / "bids" / "cheap.csv").write_text(BID_HEADER + cheap)
        after = wait_for(lambda: fired()[1:] and column(folder, "select start from activations order by start"))[0]
        wait_for(lambda: after in fired())

        assert after > before
        assert column(folder, "select distinct [bid_id, buyer, mw::text] from activations") == [["cheap", "tso", "4.0"]]
        g2 = column(folder, "select mw from dispatch where generator = 'G2' order by start")
        assert (g2[0], g2[-1]) == pytest.approx((20, 16))
        assert "<html" in httpx.get(address, follow_redirects=True, timeout=60).text.lower()
        artifacts = httpx.post(f"{address}/api/artifacts/filter", json={}, timeout=60).json()
        assert any("Bakery" in artifact["data"] for artifact in artifacts)
        assert "Last interval" in cli("status", folder).out
        assert "already being served" in cli("serve", folder).err
    finally:
        serve.terminate()
        try:
            serve.wait(60)
        finally:
            serve.kill()
            print(log.read_text())
    assert serve.returncode == 0
    assert "Traceback" not in log.read_text()
    with pytest.raises(httpx.ConnectError):
        httpx.get(address)
