"""What a provider is told of its files."""

import gzip
from datetime import UTC, datetime

import pytest
from lxml import etree
from support import xml_documents
from support.inboxes import HEADER, PAST, PROVIDERS, QUARTER, SOON, offer

from flexclear.data_lake.messages.orders import Order, OrderLine, new_order_id
from flexclear.data_lake.schemas.journal_tables import ORDERS
from flexclear.data_lake.store.journal import Journal


def reasons(market, name):
    return {line["bid_id"]: line["reason"] for line in market.receipt(name)}


def document(*bids, head=""):
    sender = "<sender_MarketParticipant.mRID>11XDAIRY-------1</sender_MarketParticipant.mRID>"
    return f'<ReserveBid_MarketDocument xmlns="urn:bids">{head}{sender}\n{"".join(bids)}</ReserveBid_MarketDocument>'


def xml_bid(name, start=SOON, **terms):
    when = {"start": f"{start:%Y-%m-%dT%H:%MZ}", "end": f"{start + QUARTER:%Y-%m-%dT%H:%MZ}"}
    return xml_documents.bid(bid_id=name, **when, **terms)


def test_each_row_is_answered_and_only_those_accepted_stand(market):
    market.send(
        "bids.csv",
        f"{HEADER},provider,network",
        offer("good", 2, 10, "", ""),
        offer("nowhere", 1, 10, "", "", bus=99),
        offer("elsewhere", 1, 10, "", "city"),
        offer("rivals", 1, 10, "Dairy", ""),
        offer("late", 1, 10, "", "", start=PAST),
        offer("never-made", 0, 10, "", ""),
        offer("twice", 1, 10, "", ""),
        offer("twice", 2, 10, "", ""),
        offer("=1+1", 1, 10, "Mill", ""),
        "timeless,some day,2,turn_down,1,10,,",
    )
    report = market.take_in(unattended=True)

    assert list(market.receipt("bids.csv")[0]) == ["row", "bid_id", "accepted", "reason"]
    assert [line["row"] for line in market.receipt("bids.csv")] == [str(row) for row in range(2, 12)]
    assert [name for name, accepted in market.verdicts("bids.csv") if accepted == "true"] == ["good", "'=1+1"]
    assert market.standing() == {("Mill", "good"): 2, ("Mill", "=1+1"): 1}
    told = reasons(market, "bids.csv")
    assert told["good"] == ""
    assert told["nowhere"] == 'bus 99 is not in feeder "town".'
    assert told["elsewhere"] == 'network "city" is not in this market.'
    assert "names another provider" in told["rivals"]
    assert f"gate had closed at {PAST - QUARTER:%Y-%m-%dT%H:%MZ}" in told["late"]
    assert "withdraws nothing" in told["never-made"]
    assert "another row of the file" in told["twice"]
    text = market.receipt_file("bids.csv").read_text()
    assert not any(word in text for word in ("Dairy", "providers", "market.toml"))
    assert not report.degraded
    assert market.query("SELECT count(*), count(*) FILTER (accepted) FROM receipts WHERE file = 'bids.csv'") == [
        (10, 2)
    ]
    # The operator who clears the interval that a bid missed is told why it is not there.
    assert any("after its gate" in one.message and one.row == 6 for one in market.take_in(PAST).problems)
    assert not market.take_in(SOON + 200 * QUARTER).problems


@pytest.mark.slow
def test_a_rule_of_the_operators_tells_of_no_other_provider(market):
    rule = '[[expectation]]\ntype = "expect_column_values_to_{}"\ncolumn = "{}"\n{}\n'
    market.configure(
        rest=PROVIDERS
        + rule.format("be_in_set", "provider", 'value_set = ["Dairy"]\nwhere = { bid_id = "a" }')
        + rule.format("match_regex", "resource", 'regex = "^vat$"\non_failure = "warn"\nwhere = { bid_id = "b" }')
        + rule.format("be_in_set", "kind", 'value_set = ["dr"]\nwhere = { bid_id = "c" }')
    )
    market.send("b.csv", f"{HEADER},resource", *(offer(name, 1, 10, "oven") for name in "abc"))
    market.take_in()
    assert reasons(market, "b.csv") == {
        "a": 'provider is "Mill". The market expects provider to be one of those that the operator has listed.',
        "b": 'resource is "oven". The market expects resource to be one of those that the operator has listed.',
        "c": """kind is "battery". The market expects kind to be in set (value_set = ['dr']).""",
    }


def test_a_remedy_that_is_a_setting_is_left_to_the_operator(market, unchecked):
    market.send("b.csv", HEADER, "a,03/04/2027 10:00,2,turn_down,1,10")
    market.take_in()
    assert "Only the operator can change that setting." in market.receipt("b.csv")[0]["reason"]


def test_a_bid_for_many_intervals_counts_in_those_still_open(market, unchecked):
    market.send("day.csv", f"{HEADER},end", offer("day", 1, 10, f"{SOON + QUARTER:%Y-%m-%dT%H:%MZ}", start=PAST))
    market.take_in()
    ((line),) = market.receipt("day.csv")
    assert line["accepted"] == "true"
    first = datetime.fromisoformat(line["reason"].split("from ")[1].split(": ")[0])
    assert market.standing(first) == {("Mill", "day"): 1}
    assert market.standing(first - QUARTER) == {}


def test_a_withdrawal_takes_back_only_its_senders_bid(market):
    market.send("bid.csv", HEADER, offer("a"), offer("b"))
    market.send("bids.xml", document(xml_bid("a")), provider="dairy")
    market.take_in()
    market.send("cancel.csv", f"{HEADER},provider", offer("b", 0, 0, ""), offer("a", 0, 0, "Dairy"))
    market.take_in()
    assert market.verdicts("cancel.csv") == [("b", "true"), ("a", "false")]
    assert market.standing() == {("Mill", "a"): 1, ("Dairy", "a"): 10}


def test_acknowledgements_validate_and_name_their_document(market, unchecked, shared_data):
    schema = etree.XMLSchema(file=str(shared_data / "orders/xsd/iec62325-451-1-acknowledgement_v8_1.xsd"))
    head = "<mRID>doc&amp;1</mRID><revisionNumber>2</revisionNumber><type>A37</type>"
    head += "<createdDateTime>2026-01-05T07:49:12Z</createdDateTime>"
    files = {
        "all.xml": document(xml_bid("a"), head=head),
        "some.xml": document(xml_bid("b"), xml_bid("x" * 70, PAST), head=head),
        "misdated.xml": document(xml_bid("d"), head=head.replace("01-05", "02-30")),
        "cut.xml": document(xml_bid("c"), head=head)[:-40],
        "not\x01xml": "just\x02words",
    }
    for name, text in files.items():
        market.send(name, text, provider="dairy")
    market.take_in()

    trees = {name: etree.parse(market.receipt_file(name, "dairy").open("rb")) for name in files}
    for tree in trees.values():
        schema.assertValid(tree)
    assert [tree.findtext("{*}Reason/{*}code") for tree in trees.values()] == ["A01", "A03", "A02", "A02", "A02"]
    assert [tree.findtext("{*}received_MarketDocument.mRID") for tree in trees.values()] == [*["doc&1"] * 4, None]
    assert trees["some.xml"].findtext("{*}Rejected_TimeSeries/{*}Reason/{*}code") == "A57"
    assert market.standing() == {("Dairy", "a"): 10, ("Dairy", "b"): 10}


def test_readings_and_responses_are_told_from_bids(market, unchecked):
    def order(provider):
        line = OrderLine("a", "dso", "a", "turn_down", "town", 2, 1.0, 10.0)
        made = Order(provider, new_order_id("m", provider, SOON), 1, SOON, SOON + QUARTER, 1, PAST, (line,))
        Journal(market.folder / "lake", ORDERS).append(made.rows())
        return made.order_id

    own, rivals = order("Mill"), order("Dairy")
    market.send("answer", "order_id,bid_id,accepted", f"{own},a,false", f"{own},b,false", f"{rivals},a,false")
    readings = f"resource,start,metered_mw\na,{PAST:%Y-%m-%dT%H:%MZ},4\n"
    market.path("readings.gz").write_bytes(gzip.compress(readings.encode()))
    market.take_in()

    assert market.verdicts("answer") == [("a", "true"), ("b", "false"), ("a", "false")]
    assert market.query("SELECT provider, order_id, bid_id FROM responses") == [("Mill", own, "a")]
    assert market.query("SELECT provider, resource, metered_mw FROM meters") == [("Mill", "a", 4)]
    assert sorted(market.query("SELECT DISTINCT input FROM receipts")) == [("meters",), ("responses",)]


@pytest.mark.parametrize("claimed", ["2020-01-01T00:00Z", "2099-01-01T00:00Z"])
def test_a_file_counts_from_its_arrival_whatever_it_says(market, unchecked, claimed):
    before = datetime.now(UTC)
    market.write("providers/mill/in/bids.csv", f"{HEADER},issued_at", offer("a", 1, 10, claimed))  # with an old mtime
    after = datetime.now(UTC)
    market.take_in()
    assert market.standing(known_at=before - QUARTER / 900) == {}
    assert market.standing(known_at=after) == {("Mill", "a"): 1}  # though nothing was running then


def test_a_receipt_tells_of_bids_that_could_never_be_bought(market):
    header = f"{HEADER},max_duration_minutes,inclusive_group,multipart_group"
    rows = [offer("brief", 1, 10, 5, "", ""), offer("long", 1, 10, 15, "", "")]
    rows += [offer("pair", 1, 10, "", "g", ""), offer("astray", 1, 10, "", "g", "", bus=99)]
    rows += [offer("down", 1, 10, "", "", "m"), offer("up", 1, 12, "", "", "m").replace("turn_down", "turn_up")]
    market.send("b.csv", header, *rows)
    market.send("b.xml", document(xml_bid("x" * 61)), provider="dairy")
    market.take_in()
    said = reasons(market, "b.csv")
    assert [bid for bid, accepted in market.verdicts("b.csv") if accepted == "false"] == ["brief", "astray"]
    assert "interval of 15" in said["brief"] and not said["long"]
    assert 'without bid "astray"' in said["pair"] and "both directions" in said["down"]
    assert "more than the 60 characters" in market.receipt_file("b.xml", "dairy").read_text()


def test_no_provider_can_offer_to_pay_for_shedding(market, unchecked):
    market.send("b.csv", HEADER, offer("keen", 1, -9_999), offer("absurd", 1, -20_000))
    market.take_in()
    assert market.standing() == {("Mill", "keen"): 1}
    assert "must be above -10000" in reasons(market, "b.csv")["absurd"]


def test_a_document_older_than_the_one_that_it_would_change_is_not_accepted(market, unchecked):
    for name, day, status in (("offer", 5, "A06"), ("older", 4, "A11")):
        head = f"<createdDateTime>2026-01-0{day}T07:00:00Z</createdDateTime>"
        market.send(name, document(xml_bid("a", status=status), head=head), provider="dairy")
        market.take_in()
    assert market.standing() == {("Dairy", "a"): 10}
    ((accepted, reason),) = market.query("SELECT accepted, reason FROM receipts WHERE file = 'older'")
    assert not accepted and "later createdDateTime" in reason


def test_a_receipt_warns_of_a_cancellation_that_leaves_most_of_its_bid(market, unchecked):
    start, end = (f"{time:%Y-%m-%dT%H:%MZ}" for time in (SOON, SOON + 4 * QUARTER))
    long = [offer(name, 1, 10, end) for name in ("part", "whole")]
    market.send("on.csv", f"{HEADER},end", *long, offer("brief", 1, 10, ""))
    market.take_in()
    ends = {"part": "", "whole": end, "brief": ""}
    market.send("off.csv", "bid_id,start,end,status", *(f"{name},{start},{at},cancelled" for name, at in ends.items()))
    market.take_in()
    assert {name: "only the first interval" in reason for name, reason in reasons(market, "off.csv").items()} == {
        "part": True,
        "whole": False,
        "brief": False,
    }


def test_no_such_warning_where_the_rest_was_withdrawn_or_is_offered_anew(market, unchecked):
    end, later = f"{SOON + 4 * QUARTER:%Y-%m-%dT%H:%MZ}", SOON + QUARTER
    files = {
        "on": [offer(name, 1, 10, end) for name in ("gone", "moved", "zero")],
        "rest": [offer("gone", 0, 10, end, start=later)],
        "first": [offer("gone", 0, 10, ""), offer("zero", 0, 10, "")],
        "move": [offer("moved", 0, 10, ""), offer("moved", 1, 10, end, start=later)],
    }
    for name, rows in files.items():
        market.send(name, f"{HEADER},end", *rows)
        market.take_in()
    assert market.query("SELECT bid_id FROM receipts WHERE reason LIKE '%only the first%'") == [("zero",)]


def test_a_receipt_warns_of_a_document_that_shortens_its_bid(market, unchecked):
    def hour_of(name, quarters):
        point = "<quantity.quantity>10</quantity.quantity><energy_Price.amount>1</energy_Price.amount>"
        span = (f"{time:%Y-%m-%dT%H:%MZ}" for time in (SOON, SOON + quarters * QUARTER))
        period = xml_documents.period(dict.fromkeys(range(1, quarters + 1), point), *span)
        return f"{xml_bid(name).partition('<Period>')[0]}{period}</Bid_TimeSeries>"

    for name, day, quarters in (("first", 4, 4), ("second", 5, 2)):
        head = f"<createdDateTime>2026-01-0{day}T07:00:00Z</createdDateTime>"
        market.send(name, document(hour_of("cut", quarters), hour_of("same", 4), head=head), provider="dairy")
        market.take_in()
    assert market.query("SELECT file, bid_id FROM receipts WHERE reason LIKE '%still stands%'") == [("second", "cut")]


def test_doubtful_readings_are_accepted_with_a_warning(market, unchecked):
    line = OrderLine("a", "dso", "oven", "turn_down", "town", 2, 1.0, 10.0)
    Journal(market.folder / "lake", ORDERS).append(Order("Mill", "o", 1, PAST, SOON, 1, PAST, (line,)).rows())
    rows = ("oven", PAST, 1), ("Oven", PAST, 1), ("vat", SOON, 1), ("kiln", PAST, 1), ("kiln", PAST, 2)
    market.send("m", "resource,start,metered_mw", *(f"{name},{at.isoformat()},{mw}" for name, at, mw in rows))
    market.take_in()
    sound, *doubted = (line["reason"] for line in market.receipt("m"))
    assert not sound and {accepted for _, accepted in market.verdicts("m")} == {"true"}
    for words, reason in zip(('"oven"', "had not passed", "different", "different"), doubted, strict=True):
        assert words in reason
