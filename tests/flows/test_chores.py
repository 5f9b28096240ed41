"""What `serve` does beside its schedule, and what it prints."""

import shutil
from threading import Event

import pytest
from support.cleared import clear, ingested, rewrite
from support.order_markets import SOON, ordered, respond, with_providers
from support.times import QUARTER

from flexclear.flows import chores
from flexclear.flows.chores import Chore, OrderKeeper, doing
from flexclear.flows.hosting.observer import Observer
from flexclear.tasks.run.options import run_options
from flexclear.terminal.news import News


@pytest.fixture(scope="module")
def published(copy_market, tmp_path_factory):
    return clear(with_providers(copy_market("ramp", tmp_path_factory.mktemp("chores"))), SOON)


@pytest.fixture
def folder(published, tmp_path):
    return shutil.copytree(published, tmp_path / "ramp")


def test_a_chore_that_hangs_or_fails_holds_up_no_other_and_its_fault_is_told_once(caplog):
    released, tries = Event(), []

    def failing():
        tries.append(1)
        if len(tries) == 3:
            released.set()
        raise OSError("no room")

    with doing([Chore("Hung", 0, released.wait), Chore("Not done", 0, failing)], Observer()):
        assert released.wait(60)
    assert [record.message for record in caplog.records] == ["Not done: no room"]


def test_the_keeper_sends_what_a_crashed_run_left_and_asks_for_a_run_after_a_refusal(folder, monkeypatch):
    asked = []
    keeper = OrderKeeper(run_options(folder, live=True), Observer(), lambda: asked.append(1))
    (folder / "market.toml").write_text("broken = = 1")
    keeper.work()
    assert (ordered(folder), asked) == ({"m1": (1, 4), "b1": (1, 1)}, [])
    respond(folder)
    monkeypatch.setattr(chores, "RETRY_SECONDS", 0)
    for _ in range(3):
        keeper.work()
    assert asked == [1]


def test_an_order_and_its_refusal_are_printed_once(folder, capsys):
    news = News(options := run_options(folder, live=True))
    OrderKeeper(options, news, pytest.fail).work()
    news.print_orders()
    respond(folder)
    for _ in range(2):
        news.print_orders()
    out, err = capsys.readouterr()
    assert (out.count("Mill was sent order"), err.count('Mill refused bid "m1"')) == (1, 1)


@pytest.mark.slow
def test_a_rejected_bid_is_printed_once_however_often_its_file_is_read(folder, capsys):
    news, bids = News(run_options(folder, live=True)), folder / "bids.csv"
    rewrite(bids, "Depot,town,2", "Depot,town,99")
    header, *rows = bids.read_text().splitlines(keepends=True)
    for index, rows_now in enumerate([rows, rows[::-1], [*rows, rows[2].replace("d1", "d2")]]):
        bids.write_text(header + "".join(rows_now))
        clear(ingested(folder), SOON + (index + 1) * QUARTER)
        for _ in range(2):
            news.print_inputs()
            news.print_results()
    out, err = capsys.readouterr()
    assert (err.count('"d1" was left out'), err.count('"d2" was left out'), out.count("optimal")) == (1, 1, 3)
