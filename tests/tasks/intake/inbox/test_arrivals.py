"""What a provider can do to its folder, and how little of it changes the past or reaches another."""

import gzip
import os
import shutil
import sys
import time
from dataclasses import replace
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from support.inboxes import HEADER, PROVIDERS, QUARTER, SOON, ProviderMarket, offer

from flexclear.data_lake import limits
from flexclear.data_lake.store.input_store import open_for_writing
from flexclear.data_lake.store.journal import Journal
from flexclear.data_lake.store.received import archive
from flexclear.tasks.audit.check import check_market
from flexclear.tasks.intake.inbox import arrivals, everyone, inbox
from flexclear.tasks.intake.inbox.judge import Judge

pytestmark = pytest.mark.usefixtures("unchecked")
A = {("Mill", "a"): 1}


def answered(market):
    return [
        file for (file,) in market.query("SELECT file FROM receipts GROUP BY file, received_at ORDER BY received_at")
    ]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def bid_and_cancel(market):
    market.send("z-bid.csv", HEADER, offer("a"))
    market.take_in()
    market.send("cancel.csv", HEADER, offer("a", 0))
    market.take_in()


def test_overwriting_or_deleting_a_file_does_not_change_the_past(market):
    first = market.send("bids.csv", HEADER, offer("a"), offer("b")).read_bytes()
    market.take_in()
    then = datetime.now(UTC)
    market.send("bids.csv", HEADER, offer("a", 3))
    market.take_in()
    market.path("bids.csv").unlink()
    market.take_in()
    assert market.standing(known_at=then) == {("Mill", "a"): 1, ("Mill", "b"): 1}
    assert market.standing() == {("Mill", "a"): 3, ("Mill", "b"): 1}
    assert first in contents(market.folder / "lake" / "received").values()


def test_the_same_file_again_is_news_only_after_another(market):
    market.send("bid.csv", HEADER, offer("a"))
    snapshot = market.take_in().snapshot
    market.receipt_file("bid.csv").unlink()
    market.send("bid.csv", HEADER, offer("a"))
    assert market.take_in().snapshot == snapshot
    assert market.verdicts("bid.csv") == [("a", "true")]
    market.send("cancel.csv", HEADER, offer("a", 0))
    market.take_in()
    market.send("bid.csv", HEADER, offer("a"))
    market.take_in()
    assert market.standing() == A
    assert answered(market) == ["bid.csv", "cancel.csv", "bid.csv"]


def test_renaming_a_file_or_changing_its_mode_sends_nothing(market):
    bid_and_cancel(market)
    market.path("z-bid.csv").chmod(0o600)
    market.take_in()
    market.path("z-bid.csv").rename(market.path("old.csv"))
    market.take_in()
    assert market.standing() == {}
    assert "renaming it has changed nothing" in market.receipt("old.csv")[0]["reason"]


@pytest.mark.parametrize("copy_file", [shutil.copy, shutil.copy2])
def test_a_copy_of_the_market_has_received_nothing_new(market, tmp_path, copy_file):
    bid_and_cancel(market)
    copy = ProviderMarket(shutil.copytree(market.folder, tmp_path / "copy", copy_function=copy_file))
    assert copy.take_in().snapshot == market.take_in().snapshot
    assert answered(copy) == ["z-bid.csv", "cancel.csv"]
    copy.send("z-bid.csv", HEADER, offer("a"))
    copy.take_in()
    assert copy.standing() == A


def test_what_the_lake_loses_is_made_again_from_the_archive(market):
    bid_and_cancel(market)
    market.send("more.csv", HEADER, offer("b"))
    market.take_in()
    market.path("more.csv").unlink()
    for file in (*market.folder.glob("lake/inputs/bids/[!_]*"), *market.folder.glob("lake/received/*/register.json")):
        file.write_bytes(b"damaged")
    report = market.take_in()
    assert market.standing() == {("Mill", "b"): 1}
    assert answered(market) == ["z-bid.csv", "cancel.csv", "more.csv"]
    assert ["nothing is lost" in one.message for one in report.problems if one.code == "damaged_input"] == [True] * 3


@pytest.mark.slow
@pytest.mark.parametrize("writes", range(5))
def test_a_crash_at_any_write_loses_and_repeats_nothing(market, monkeypatch, writes):
    """They are of the file's bytes, its record, the register, the journal, and the register again."""
    left = iter(range(writes))

    def failing(write):
        def call(*arguments):
            if next(left, None) is None:
                raise KeyboardInterrupt
            return write(*arguments)

        return call

    market.take_in()
    market.send("bid.csv", HEADER, offer("a"))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(archive, "_write", failing(archive._write))
        patch.setattr(Journal, "append", failing(Journal.append))
        market.take_in()
    market.take_in()
    assert market.standing() == A
    assert market.verdicts("bid.csv") == market.query("SELECT bid_id, accepted::text FROM receipts") == [("a", "true")]


@pytest.mark.skipif(os.name == "nt", reason="it has neither these links nor these names")
def test_files_that_cannot_be_used_are_answered_and_harm_nothing(market, monkeypatch):
    monkeypatch.setattr(limits, "OF_A_PROVIDER", replace(limits.OF_A_PROVIDER, rows=100))
    market.write("private.csv", HEADER, offer("secret"))
    market.write("other.csv", HEADER, offer("secret"))
    market.path("link").symlink_to(market.folder / "private.csv")
    market.path("hard").hardlink_to(market.folder / "other.csv")
    os.mkfifo(market.path("pipe"))
    market.path("folder").mkdir()
    market.path("empty").touch()
    market.path("noise").write_bytes(bytes(range(256)))
    market.path("packed").write_bytes(gzip.compress(b"1,2\n" * 3_000_000))
    with market.path("huge").open("wb") as stream:
        stream.truncate(2**32)
    market.send("long", HEADER, *[offer("a")] * 101)
    market.send("forecast", "start,p_mw", "2026-03-02T10:00Z,1")
    refused = [path.name for path in market.path("").iterdir()]
    left_alone = (".hidden", "a.csv.part", "a.csv.filepart", "a.tmp")
    for name in left_alone:
        market.send(name, HEADER, offer("unfinished"))
    for name in ("n" * 255, os.fsdecode(b"\xff\n.csv")):
        market.send(name, HEADER, offer("a"))

    report = market.take_in(unattended=True)
    assert (market.standing(), report.degraded) == (A, ())
    assert {name: market.verdicts(name) for name in refused} == {name: [("", "false")] for name in refused}
    assert all("limit" in market.receipt(name)[0]["reason"] for name in ("packed", "huge", "long"))
    receipts = contents(market.receipt_file("").parent)
    assert len(receipts) == len(refused) + 2
    assert not any(b"secret" in text or os.fsencode(market.folder) in text for text in receipts.values())
    assert sum(one.code == "refused_file" for one in report.problems) == len(refused)


def test_a_fault_in_a_reader_costs_only_its_file(market, monkeypatch):
    from flexclear.data_lake.readers import any_format

    held = any_format.table_held
    monkeypatch.setattr(any_format, "table_held", lambda data, name, spec: held(data, name, spec)[:: int(name)])
    market.send("0", HEADER, offer("b"))
    market.send("1", HEADER, offer("a"))
    market.take_in()
    assert (market.standing(), market.verdicts("0")) == (A, [("", "false")])


def test_a_folder_that_is_out_of_order_stops_nothing_and_is_caught_up(market, tmp_path):
    shutil.rmtree(market.path("", "dairy"))
    market.path("", "dairy").symlink_to(market.path(""))
    (out := market.folder / "providers/mill/out").symlink_to(tmp_path)
    market.send("bid.csv", HEADER, offer("a"))
    assert {one.code for one in market.take_in().problems} == {"provider_folder", "receipt_not_sent"}
    assert (market.standing(), answered(market)) == (A, [])
    assert not (tmp_path / "receipts").exists()
    out.unlink()
    market.take_in()
    assert market.verdicts("bid.csv") == [("a", "true")]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells whether a file is open")
def test_a_file_that_a_clearing_went_without_counts_from_after_it(market):
    with market.path("bid.csv").open("w") as stream:
        print(HEADER, offer("a"), sep="\n", file=stream, flush=True)
        cleared_at = datetime.now(UTC)
        assert [one.code for one in market.take_in().problems] == ["half_written"]
        assert not market.receipt_file("bid.csv").exists()
    market.take_in()
    assert (market.standing(known_at=cleared_at), market.standing()) == ({}, A)


def test_a_file_that_stops_mid_line_is_waited_for_and_not_overtaken(market, monkeypatch):
    monkeypatch.setattr(arrivals, "MID_LINE_SECONDS", 3600.0)
    market.path("bid.csv").write_text(f"{HEADER}\n{offer('a', 1, 20)}")
    market.send("cancel.csv", HEADER, offer("a", 0))
    watch = market.watch()
    watch.poll(None)
    assert answered(market) == []
    monkeypatch.setattr(arrivals, "time", SimpleNamespace(time=lambda: time.time() + 3600))
    watch.poll(None)
    assert (answered(market), market.standing()) == (["bid.csv", "cancel.csv"], {})
    assert "no line ending" in market.receipt("bid.csv")[0]["reason"]


def test_a_clearing_waits_for_a_file_that_came_just_before_it(market, monkeypatch):
    monkeypatch.setattr(arrivals, "QUIET_SECONDS", 0.3)
    market.send("bid.csv", HEADER, offer("a"))
    market.take_in(unattended=True)
    assert market.standing() == A


def test_a_flood_is_taken_in_turns_and_within_limits(market, monkeypatch):
    monkeypatch.setattr(inbox, "BATCH_FILES", 2)
    monkeypatch.setattr(everyone, "HURRIED_BATCHES", 1)
    monkeypatch.setattr(limits, "MAX_FILES_A_DAY", 3)
    for number in range(4):
        market.send(f"{number}.csv", HEADER, offer(number))
    market.send("bid.csv", f"{HEADER},kind", offer("a", 1, 10, "dr"), provider="dairy")
    assert any("more new files" in one.message for one in market.take_in().problems)
    assert set(market.standing()) == {("Mill", "0"), ("Mill", "1"), ("Dairy", "a")}
    market.take_in()
    assert market.verdicts("2.csv") == [("2", "true")]
    assert "limit of 3 files a day" in market.receipt("3.csv")[0]["reason"]


def test_a_provider_cannot_crowd_an_interval_over_several_files(market, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BIDS_OF_A_PROVIDER", 2)
    market.send("1.csv", HEADER, offer("a"), offer("b"))
    market.send("2.csv", HEADER, offer("a", 2), offer("c", start=SOON + QUARTER))
    market.send("3.csv", HEADER, offer("d"))
    market.take_in()
    assert market.standing() == {("Mill", "a"): 2, ("Mill", "b"): 1}
    assert "3 bids in one interval, and the limit is 2" in market.receipt("3.csv")[0]["reason"]


def test_the_watch_answers_while_a_clearing_holds_the_inputs(market, monkeypatch):
    watch = market.watch()
    market.send("bid.csv", HEADER, offer("a"))
    with open_for_writing(market.folder / "lake"):
        watch.poll(None)
        assert (market.verdicts("bid.csv"), market.standing()) == ([("a", "true")], {})
    watch.poll(None)
    assert market.standing() == A
    monkeypatch.delattr(inbox.Inbox, "receive")  # with nothing new it only lists the folders
    watch.poll(None)
    assert market.warnings == []


def test_a_file_that_both_judge_at_once_is_received_once(market, monkeypatch):
    verdicts, watch = Judge.verdicts, market.watch()

    def overtaken(*arguments):
        monkeypatch.setattr(Judge, "verdicts", verdicts)
        watch.poll(None)
        return verdicts(*arguments)

    monkeypatch.setattr(Judge, "verdicts", overtaken)
    market.send("bid.csv", HEADER, offer("a"))
    market.take_in()
    assert market.query("SELECT count(*) FROM receipts") == market.query("SELECT count(*) FROM bids") == [(1,)]


def test_check_sees_what_was_received_and_what_waits_and_writes_nothing(market):
    market.send("bid.csv", HEADER, offer("a"))
    market.take_in()
    market.path("bid.csv").unlink()
    market.send("new.csv", HEADER, offer("b"))
    market.send("broken.csv", "what is this")
    before = contents(market.folder)
    report = check_market(market.folder)
    assert contents(market.folder) == before
    assert {"providers/mill/in/bid.csv", "providers/mill/in/new.csv"} <= set(report.files["file"])
    assert [one.file for one in report.problems if one.code == "refused_file"] == ["providers/mill/in/broken.csv"]


def test_a_provider_that_has_left_is_not_bought_from(market):
    market.send("bid.csv", HEADER, offer("a"))
    market.take_in()
    market.configure(rest=PROVIDERS.replace('"Mill"', '"New Mill"'))
    assert "provider_removed" in {one.code for one in market.take_in().problems}
    assert market.standing() == {("New Mill", "a"): 1}
