"""Sources on a loopback server that misbehaves."""

import gzip
import logging
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest
from support.scratch import FORECASTS, bid, forecast, offers, stamp, town_loads
from support.servers import HANG, TABLE, TOKEN, reply
from support.times import at

from flexclear.data_lake import limits
from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.sources.fetch import fetch


def get(url, **spec):
    return fetch(url, SourceSpec(path=url, **spec))


def test_retries_back_off_and_respect_retry_after(serve, waits):
    soon = format_datetime(datetime.now(UTC) + timedelta(seconds=100), usegmt=True)
    failures = reply(b"", 500), reply(b"", 502), reply(b"", 429, Retry_After=7), reply(b"", 503, Retry_After=soon)
    assert get(serve(*failures, reply()).url, retries=4) == TABLE
    assert waits[:3] == [0.5, 1, 7]
    assert 4 < waits[3] <= 100


@pytest.mark.parametrize(
    ("answer", "tries", "cause"),
    [
        (HANG, 2, "did not answer in time"),
        (reply(b"", 500), 2, "500 Internal Server Error"),
        (reply(b"", 404), 1, "404 Not Found"),
        (reply(b"", 401), 1, "token"),
        (reply(b"", 429, Retry_After=86400), 1, "a wait of 86400 s"),
        (reply(TABLE[:-2], Content_Length=len(TABLE)), 2, "cut short"),
        (reply(TABLE[:-2], Content_Length=None), 2, "cut short"),
        (reply(b"", 302, Location="/again"), 6, "keeps redirecting"),
        (reply(b"", Content_Length=10**12), 1, "larger than the limit"),
        (reply(b"1\n" * 2**20, Content_Length=None), 1, "larger than the limit"),
        (reply(gzip.compress(b"1\n" * 2**20), Content_Encoding="gzip"), 1, "larger than the limit"),
    ],
    ids=range(11),
)
def test_a_failure_names_its_cause(serve, waits, monkeypatch, answer, tries, cause):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2**20)
    server = serve(answer)
    with pytest.raises(InputError, match=cause):
        get(server.url, retries=1, timeout_seconds=0.3 if answer is HANG else 30)
    assert len(waits) == (tries == 2)
    assert answer is HANG or len(server.requests) == tries


def test_the_token_goes_only_to_the_host_named(serve):
    other = serve(reply())
    named = serve(reply(b"", 302, Location="/moved"), reply(b"", 302, Location=other.url))
    assert get(named.url, token_env="FEED_TOKEN", token_header="X-Key") == TABLE
    assert [headers["X-Key"] for _, headers in named.requests + other.requests] == [TOKEN, TOKEN, None]
    get(other.url, token_env="FEED_TOKEN")
    assert other.requests[-1][1]["Authorization"] == f"Bearer {TOKEN}"
    with pytest.raises(InputError, match="UNSET_TOKEN is not set"):
        get(other.url, token_env="UNSET_TOKEN")


def test_the_token_reaches_no_log_message_or_lake(market, serve, waits, caplog):
    caplog.set_level(logging.DEBUG, "httpx")
    caplog.set_level(logging.DEBUG, "httpcore")
    echo = TABLE + bid("echo", network=TOKEN).encode() + b"\n"
    server = serve(reply(echo, X_Echo=TOKEN), reply(TOKEN.encode(), 500))
    market.configure(f'bids = {{ path = "{server.url}/bids?key={{token}}", token_env = "FEED_TOKEN" }}')
    reports = market.ingest(), market.ingest(unattended=True)
    assert server.requests[0][0] == "/bids?key=s3cr3t%2FT0KEN%2Bvalue"
    assert "bids?key={token}: could not be fetched (4 tries)" in reports[1].degraded[0]
    stored = [market.query(f"from {view}") for view in ("bids_history", "input_files")]
    assert len(stored[0]) == 2
    assert "T0KEN" not in repr((reports, stored, caplog.text))


def test_each_reply_speaks_for_its_window(market, serve, waits):
    def forecasts(first, mw):
        return reply("\n".join([FORECASTS, *(forecast(first + n, mw) for n in range(4)), ""]).encode())

    server = serve(forecasts(0, 1), forecasts(1, 2), forecasts(1, 2), reply(b"", 503))
    market.configure(f'forecasts = "{server.url}/f?from={{start}}&to={{end:%Y%m%d%H%M}}"')
    first, second, same = market.ingest(0, 4), market.ingest(1, 5), market.ingest(1, 5)
    assert server.requests[0][0] == "/f?from=2026-03-02T10:00:00Z&to=202603021100"
    assert (same.snapshot, same.new_files) == (second.snapshot, 0)
    assert town_loads(market.source(first.snapshot).window(at(0), 5)) == [1, 1, 1, 1]
    assert town_loads(market.source(second.snapshot).window(at(0), 5)) == [1, 2, 2, 2, 2]
    assert market.query("select p_mw from forecasts order by start") == [(1,), (2,), (2,), (2,), (2,)]

    with pytest.raises(InputError, match="503"):
        market.ingest(2, 6)
    down = market.ingest(2, 6, unattended=True)
    assert "503" in down.degraded[0]
    assert town_loads(market.source(down.snapshot).window(at(2), 4)) == [2, 2, 2]


def test_a_late_reply_does_not_displace_what_was_known_and_a_dropped_series_lapses(market, serve):
    def forecasts(*rows):
        return reply("\n".join([FORECASTS + ",issued_at", *rows, ""]).encode())

    server = serve(
        forecasts(forecast(0, 1, stamp(-2)), forecast(1, 1, stamp(-2)), forecast(0, 5, "", bus=3)),
        forecasts(forecast(1, 2, stamp(0.01)), forecast(2, 2, stamp(0.01))),
        forecasts(forecast(97, 3, "")),
    )
    market.configure(f'forecasts = "{server.url}/{{start}}"')
    *_, report = (market.ingest(first, first + 2, unattended=True) for first in (0, 1, 97))
    source = market.source(report.snapshot)
    assert [town_loads(source.window(at(quarter), 1))[0] for quarter in (1, 2, 97)] == [1, 2, 3]
    assert town_loads(source.window(at(97), 1), 3) == [2]  # the grid file's


@pytest.mark.slow
def test_a_source_that_hangs_gives_way_to_the_deadline_and_starves_no_other(market, serve):
    stuck, sound = serve(HANG), serve(reply())
    sources = f'bids = [{{ path = "{stuck.url}", timeout_seconds = 3600 }}, "{sound.url}"]'
    market.configure(sources, top="deadline_seconds = 4")
    report = market.ingest(unattended=True)
    assert len(report.degraded) == 1
    assert offers(market.source(report.snapshot).window(at(0), 1)) == {"a": (1, 200)}
