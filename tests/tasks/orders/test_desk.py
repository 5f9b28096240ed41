"""Orders, from a published interval to the provider and back."""

import shutil
import sys
import threading
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from support.cleared import clear, configured, rewrite
from support.long_markets import column
from support.order_markets import SOON, endpoint, order_file, order_rows, ordered, respond, set_provider, with_providers
from support.times import QUARTER

import flexclear
from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.store.lake import Lake
from flexclear.tasks.orders import desk as desk_module
from flexclear.tasks.orders.book import OrderBook
from flexclear.tasks.orders.desk import OrderDesk
from flexclear.tasks.run.finality import cause_to_clear_again
from flexclear.tasks.window.label_history import LabelHistory


@pytest.fixture(scope="module")
def published(copy_market, tmp_path_factory):
    return clear(with_providers(copy_market("ramp", tmp_path_factory.mktemp("orders"))), SOON)


@pytest.fixture
def folder(published, tmp_path, monkeypatch):
    """As a crash just after publishing would leave it."""
    monkeypatch.setattr(desk_module, "FIRST_BACK_OFF_SECONDS", 0)
    return shutil.copytree(published, tmp_path / "ramp")


def send(folder):
    """Gives the warnings."""
    warnings = []
    desk = OrderDesk(folder, load_settings(folder), warnings.append)
    desk.issue()
    desk.post()
    desk.finish_posting()
    return warnings


def answers(folder):
    return column(folder, "select event from order_events where bid_id is not null")


def cause(folder, start=SOON, now=None):
    return cause_to_clear_again(LabelHistory(Lake(folder), "live"), start, now or datetime.now(UTC))


def test_each_provider_gets_its_own_order_and_one_with_nothing_bought_none(folder):
    assert send(folder) == []
    (mill,), (bakery,) = order_rows(folder, "Mill"), order_rows(folder, "Bakery")
    assert mill.pop("order_id") != bakery["order_id"]
    assert mill == {
        **{"version": "1", "start": f"{SOON:%FT%TZ}", "end": f"{SOON + QUARTER:%FT%TZ}", "bid_id": "m1"},
        **{"resource": "m1", "direction": "turn_down", "mw": "4.0", "price": "20.0", "buyer": "tso"},
    }
    assert ordered(folder) == {"m1": (1, 4), "b1": (1, 1)}
    order_file(folder, "Mill").unlink()  # collected
    send(folder)
    assert ordered(folder) == {"b1": (1, 1)}


@pytest.mark.parametrize("start", [SOON - 12 * QUARTER, SOON + 20 * QUARTER], ids=["late", "provisional"])
@pytest.mark.slow
def test_an_interval_out_of_its_time_sends_none(folder, start):
    send(clear(folder, start))
    assert column(folder, "select distinct start from orders") == [SOON]


@pytest.mark.slow
def test_the_price_is_what_the_ledger_pays_and_only_a_change_is_a_new_version(folder):
    send(folder)
    send(clear(configured(folder, pricing="pay_as_clear"), SOON, force=True))
    assert ordered(folder) == {"m1": (2, 4), "b1": (1, 1)}
    assert order_rows(folder, "Mill")[0]["price"] == "25.0"


@pytest.mark.slow
def test_a_smaller_order_and_a_withdrawn_one_are_new_versions(folder):
    send(folder)
    rewrite(folder / "forecasts.csv", ",95\n", ",93\n")
    send(clear(folder, SOON, force=True))
    assert ordered(folder) == {"m1": (2, 3), "b1": (2, 0)}
    rewrite(folder / "forecasts.csv", ",93\n", ",92\n")
    send(clear(folder, SOON, force=True))
    assert ordered(folder) == {"m1": (3, 2), "b1": (2, 0)}


def test_a_crash_between_the_file_and_its_record_repeats_the_same_bytes(folder, monkeypatch):
    set_provider(folder, "Bakery", format="iec62325")  # which holds the time that it was made
    with monkeypatch.context() as patch:
        patch.setattr(OrderBook, "note", lambda *_: sys.exit())
        with pytest.raises(SystemExit):
            send(folder)
    (file,) = folder.glob("providers/Bakery/out/orders/*")
    first = file.read_bytes()
    file.unlink()
    send(folder)
    assert (file.read_bytes(), column(folder, "select count(*) from order_events")) == (first, [2])


def test_a_folder_that_cannot_be_written_holds_up_no_other(folder):
    (blocked := folder / "providers/Bakery/out").parent.mkdir(parents=True, exist_ok=True)
    shutil.rmtree(blocked, ignore_errors=True)
    blocked.write_text("a file")
    assert "The order of Bakery" in send(folder)[0]
    assert ordered(folder) == {"m1": (1, 4)}
    lines = flexclear.open(folder).settle(SOON, SOON + QUARTER, role="provider")
    assert lines.loc[lines["remarks"].str.contains("not sent in time", na=False), "party"].tolist() == ["Bakery"]
    blocked.unlink()
    send(folder)
    assert ordered(folder)["b1"] == (1, 1)
    assert column(folder, "select distinct error from orders") == [None]


def test_a_post_is_repeated_with_the_same_id_and_bytes_until_it_is_taken(folder, monkeypatch):
    monkeypatch.setenv("MILL_TOKEN", "s3cret-token")
    statuses = iter([503, 500, 204])
    with endpoint(lambda _: next(statuses)) as (url, received):
        set_provider(folder, "Mill", url=f"{url}/in", token_env="MILL_TOKEN")
        send(folder)
        send(folder)
    key = f"{order_rows(folder, 'Mill')[0]['order_id']}-1"
    assert [(headers["Idempotency-Key"], headers["Authorization"], body) for _, headers, body in received] == [
        (key, "Bearer s3cret-token", order_file(folder, "Mill").read_bytes())
    ] * 3
    assert column(folder, "select posted_at is not null and error is null from orders where provider = 'Mill'") == [
        True
    ]


def test_a_redirect_is_not_followed_and_no_message_holds_the_token(folder, monkeypatch, caplog):
    monkeypatch.setenv("MILL_TOKEN", "s3cret-token")
    caplog.set_level("DEBUG")
    with endpoint(lambda _: 307) as (url, received):
        set_provider(folder, "Mill", url=url + "/{token}", token_env="MILL_TOKEN", retries=0)
        warnings = send(folder)
    assert [path for path, *_ in received] == ["/s3cret-token"]
    (error,) = column(folder, "select error from orders where provider = 'Mill'")
    assert "follows no redirect" in error
    assert "s3cret" not in f"{error}{warnings}{caplog.text}"


def test_a_server_that_hangs_holds_up_no_other(folder):
    bakery_served = threading.Event()

    def answer(path):  # Mill's answers only once Bakery's has
        return 200 if (bakery_served.wait(30) if path == "/mill" else not bakery_served.set()) else 500

    with endpoint(answer) as (url, _):
        set_provider(folder, "Mill", url=f"{url}/mill", retries=0)
        set_provider(folder, "Bakery", url=f"{url}/bakery", retries=0)
        assert send(folder) == []
    assert column(folder, "select count(posted_at) from orders") == [2]


def test_a_response_to_an_unknown_or_a_rivals_order_does_nothing(folder):
    send(folder)
    respond(folder, order_id=f"{SOON:%Y%m%dT%H%MZ}-00000000")
    respond(folder, order_id="nonsense")
    respond(folder, version=2)
    respond(folder, provider="Bakery")
    respond(folder, provider="Bakery", bid_id=None)
    respond(folder, bid_id="b1")
    respond(folder, at=datetime.now(UTC) - QUARTER)  # before there was an order
    assert (answers(folder), cause(folder)) == ([], None)
    respond(folder, bid_id=None)
    assert (answers(folder), cause(folder)) == (["refused"], "refusal")


def test_a_refusal_that_crosses_a_new_version_counts(folder):
    send(folder)
    book = OrderBook(Lake(folder))
    first = next(order for order in book.versions(SOON) if order.provider == "Mill")
    book.orders.append(replace(first, version=2, issued_at=datetime.now(UTC)).rows())
    respond(folder, version=1)
    assert (answers(folder), cause(folder)) == (["refused"], "refusal")


def test_a_refusal_is_final_and_a_repeat_is_harmless(folder):
    send(folder)
    for accepted in (True, True, False, False, True):
        respond(folder, accepted=accepted)
    assert answers(folder) == ["accepted", "refused"]
    assert cause(folder, now=SOON) is None  # once it has begun, it is too late to clear again


def test_a_refusal_after_the_start_changes_no_window(folder):
    send(folder)
    respond(folder, at=SOON)
    assert (answers(folder), LabelHistory(Lake(folder), "live").refused(SOON)) == (["refused"], set())


@pytest.mark.slow
def test_a_name_that_misses_its_provider_by_its_capitals_is_warned_of(folder):
    rewrite(folder / "bids.csv", "Mill", "mill")
    (notes,) = column(clear(folder, SOON, force=True), "select notes from runs")
    assert '"mill" is not the [[provider]] "Mill"' in notes
    assert "misspelt_provider" in flexclear.open(folder).check().to_frame()["code"].tolist()
