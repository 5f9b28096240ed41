"""A program written against release 1: every key of market.toml, and every column of the input tables."""

import json
import threading
import tomllib
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest
from pytest import approx

import flexclear

START, END = "2026-03-02T10:00Z", "2026-03-02T10:30Z"
SETTINGS = """
name = "Everything"
timezone = "Europe/Oslo"
interval_minutes = 30
look_ahead = 2
gate_closure_minutes = 45
currency = "NOK"
value_of_lost_load = 5000
model = "exogenous"
pricing = "pay_as_clear"
scarcity_price_cap = 700
max_hold_minutes = 30
deadline_seconds = 200
scenarios = 2
scenario_seed = 7
correct_forecasts = true

[transmission]
grid = "transmission.m"
voltage_limits_pu = [0.92, 1.08]

[[feeder]]
name = "town"
grid = "town.m"
pcc_bus = 2
head_voltage_pu = 1.02
voltage_limits_pu = [0.94, 1.06]
anticipated_share = { turn_up = 0.5, turn_down = 0.25 }

[[feeder]]
name = "village"
grid = "town.m"
pcc_bus = 1
head_voltage_pu = "coupled"
anticipated_share = "learned"

[sources]
forecasts = ["forecasts.csv"]
bids = { path = "bids.csv", resources = { boiler = { bus = 2, network = "town", kind = "dr", provider = "Mill" } } }
generators = "generators.csv"
branches = "branches.csv"
actuals = "actuals.csv"

[[expectation]]
type = "expect_column_values_to_be_between"
table = "bids"
column = "price"
max_value = 500
where = { kind = "other" }
on_failure = "reject"
message = "Too dear."
"""
ISSUED = {"start": START, "end": END, "issued_at": "2026-03-02T08:00Z"}
LOAD = {"network": "transmission", "bus": 1, "kind": "load", "q_mvar": 1.0} | ISSUED
LATER = LOAD | {"start": END, "end": "2026-03-02T11:00Z"}
BID = {"provider": "Mill", "network": "transmission", "bus": 1, "kind": "battery", "direction": "turn_down"} | ISSUED
LINKS = ("available_if_activated", "available_if_not_activated")
LINKS += ("unavailable_if_activated", "unavailable_if_not_activated")
TABLES = {
    "forecasts": [
        LOAD | {"p_mw": 110},
        LATER | {"p_mw": 90, "scenario": "calm", "probability": 0.75},
        LATER | {"p_mw": 100, "scenario": "peak", "probability": 0.25},
    ],
    "actuals": [LOAD | {"p_mw": 111, "issued_at": END}],
    "generators": [
        {"generator": "G2", "p_max_mw": 0} | ISSUED,
        {"generator": "Peaker", "bus": 1, "p_min_mw": 1, "p_max_mw": 50, "price": 90, "initial_mw": 2}
        | {"ramp_up_mw_per_h": 40, "ramp_down_mw_per_h": 60},
    ],
    "branches": [
        {"network": "town", "from_bus": 1, "to_bus": 2, "circuit": 1, "rating_mva": 20, "in_service": True} | ISSUED
    ],
    "bids": [
        BID | {"bid_id": bid_id, "quantity_mw": mw, "price": price} | more
        for bid_id, mw, price, more in [
            ("least", 2, 20, {"min_quantity_mw": 1}),
            ("whole", 1, 21, {"divisible": False}),
            ("either", 1, 22, {"exclusive_group": "x"}),
            ("or", 2, 23, {"exclusive_group": "x"}),
            ("both", 1, 24, {"inclusive_group": "i"}),
            ("and", 1, 100, {"inclusive_group": "i"}),
            ("first", 1, 25, {"multipart_group": "m"}),
            ("then", 1, 200, {"multipart_group": "m"}),
            ("placed", 1, 300, {"resource": "boiler", "network": None, "bus": None, "kind": None, "provider": None}),
            ("greedy", 1, 600, {"kind": "other"}),
            ("earlier", 1, 26, {"start": "2026-03-02T09:30Z", "end": START}),
            *((link, 1, 27, {link: "earlier"}) for link in LINKS),
        ]
    ],
}


def holds(whole, part):
    """Whether `whole` has every key and value of `part`, at any depth."""
    if isinstance(part, dict):
        return all(holds(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return all(holds(*pair) for pair in zip(whole, part, strict=True))
    return whole == part


def test_every_setting_and_input_column(ramp):
    (ramp.folder / "market.toml").write_text(SETTINGS)
    for name, table in TABLES.items():
        pd.DataFrame(table, dtype=object).to_csv(ramp.folder / f"{name}.csv", index=False)

    def answer(sql):
        return list(ramp.query(sql).itertuples(index=False, name=None))

    run = ramp.run("2026-03-02T11:00").iloc[0]
    assert (run["start"], run["interval_minutes"], run["look_ahead"]) == (pd.Timestamp(START), 30, 2)
    assert (run["model"], run["method"], run["pricing"]) == ("exogenous", "direct", "pay_as_clear")
    assert (run["currency"], run["value_of_lost_load"]) == ("NOK", 5000)
    given = {key: value for key, value in tomllib.loads(SETTINGS).items() if key != "sources"}
    assert holds(json.loads(answer("select settings from provenance")[0][0]), given)

    # Demand is 130 MW: G1 gives 100, the bids that beat the peaker 10, and the peaker the rest at 90.
    bought = {"least": 2, "whole": 1, "or": 2, "both": 1, "and": 1, "first": 1, LINKS[1]: 1, LINKS[2]: 1}
    assert dict(answer("select bid_id, mw from activations")) == approx(bought)
    assert dict(answer("select generator, mw from dispatch where mw > 0")) == approx({"G1": 100, "Peaker": 20})
    assert answer("select price from settlement where bid_id = 'least'") == [approx((90,))]
    assert sorted(answer("select bid_id from rejected_bids")) == [(LINKS[0],), ("greedy",), (LINKS[3],)]
    assert "Too dear." in answer("select reason from rejected_bids where bid_id = 'greedy'")[0][0]
    assert answer("select provider, network, bus, kind from bids where bid_id = 'placed'") == [
        ("Mill", "town", 2, "dr")
    ]
    scenarios = "select distinct scenario, probability from dispatch_lookahead where scenario is not null"
    assert dict(answer(scenarios)) == {"calm": 0.75, "peak": 0.25}
    limits = "select distinct network, v_min_pu, v_max_pu from voltages where not head and network <> 'village'"
    assert sorted(answer(limits)) == [("town", 0.94, 1.06), ("transmission", 0.92, 1.08)]
    assert answer("select v_pu from voltages where network = 'town' and head") == [approx((1.02,))]
    assert answer("select loading from flows where network = 'town'") == [approx((0.5,), abs=0.02)]
    assert answer("select method, share from anticipation where feeder = 'town' and direction = 'turn_down'") == [
        ("fixed", 0.25)
    ]
    assert answer("select imbalance_mw from actual_checks where network = 'transmission'") == [approx((1,), abs=1e-4)]

    for name, table in TABLES.items():
        kept = ramp.query(f"select * from {name}").set_index("row")
        for row, cells in enumerate(table, 2):
            for column, value in cells.items():
                if value is not None and cells.get("bid_id") != "greedy":
                    assert kept.at[row, column] == (pd.Timestamp(value) if column in ISSUED else value), (name, column)


def test_every_kind_of_own_expectation(ramp):
    rules = {
        "values_to_be_between": "column = 'bus'\nmin_value = 0\nmax_value = 2\nstrict_min = true\nstrict_max = true",
        "value_lengths_to_be_between": "column = 'provider'\nmin_value = 5",
        "values_to_be_in_set": "column = 'kind'\nvalue_set = ['pv']",
        "values_to_not_be_in_set": "column = 'kind'\nvalue_set = ['dr']",
        "values_to_be_null": "column = 'price'",
        "values_to_not_be_null": "column = 'issued_at'",
        "values_to_match_regex": "column = 'bid_id'\nregex = '^pv'",
        "values_to_not_match_regex": "column = 'bid_id'\nregex = '^dr'",
        "pair_values_to_be_equal": "column_A = 'price'\ncolumn_B = 'quantity_mw'",
        "pair_values_a_to_be_greater_than_b": "column_A = 'quantity_mw'\ncolumn_B = 'price'\nor_equal = true",
    }
    with (ramp.folder / "market.toml").open("a") as settings:
        for kind, arguments in rules.items():
            settings.write(f"[[expectation]]\ntype = 'expect_column_{kind}'\n{arguments}\n")
            settings.write(f"on_failure = 'warn'\nmessage = 'Broke {kind}.'\n")
        settings.write("[[expectation]]\ntype = 'expect_column_values_to_be_null'\ncolumn = 'initial_mw'\n")
        settings.write("table = 'generators'\non_failure = 'stop'\n")
    report = ramp.check()
    problems = report.to_frame()
    warned = " ".join(problems[problems["severity"] == "warning"]["message"])
    assert [kind for kind in rules if f"Broke {kind}." not in warned] == []
    assert (report.ok, list(problems[problems["severity"] == "error"]["file"])) == (False, ["generators.csv"])


def test_a_source_at_a_url(ramp, monkeypatch):
    bids, asked = (ramp.folder / "bids.csv").read_bytes(), []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append((self.path, self.headers["X-Key"]))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(bids)

    monkeypatch.setenv("BID_TOKEN", "made-up")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/bids?from={{start:%H%M}}&to={{end:%H%M}}"
        source = f"path = '{url}', token_env = 'BID_TOKEN', token_header = 'X-Key', timeout_seconds = 30, retries = 0"
        settings = ramp.folder / "market.toml"
        settings.write_text(settings.read_text().replace('"bids.csv"', f"{{ {source} }}"))
        try:
            report = ramp.check(START, END)
        finally:
            server.shutdown()
    assert asked == [("/bids?from=1000&to=1030", "made-up")]
    assert list(report.bids["bid_id"]) == ["dr-1", "dr-2"]


def test_read_bids_and_its_source_settings(tmp_path):
    path = tmp_path / "bids.csv"
    text = (
        "bid_id;start;Moc (kW);price;Region;resource;direction\n"
        "łódź;03/02/2026 11:00;1.500;20;N;R1;\n"
        "b;03/02/2026 11:00;9;9;S;R1;turn_up\n"
    )
    path.write_bytes(text.encode("cp1250"))
    (bid,) = flexclear.read_bids(
        path,
        "Europe/Warsaw",
        **{"network": "town", "kind": "dr", "provider": "Mill", "direction": "turn_down", "resources": {"R1": 12}},
        **{"columns": {"quantity_mw": "Moc (kW)"}, "where": {"Region": "N"}, "scale": 2},
        **{"date_order": "month_first", "decimal": ",", "encoding": "cp1250"},
    ).itertuples()
    assert (bid.bid_id, bid.start, bid.quantity_mw) == ("łódź", datetime(2026, 3, 2, 10, tzinfo=UTC), 3)
    assert (bid.provider, bid.network, bid.bus, bid.kind, bid.direction) == ("Mill", "town", 12, "dr", "turn_down")

    path.write_text(
        "bid_id,start,direction,quantity,price,unit,duration,timezone,currency,status\n"
        "a,2026-03-02 11:00,down,500,20,kW,30,Europe/Oslo,EUR,available\n"
        "b,2026-03-02 11:00,down,500,20,kW,30,Europe/Oslo,EUR,withdrawn\n"
    )
    with pytest.warns(UserWarning, match='"b"'):
        (bid,) = flexclear.read_bids(path=path, convention="entsoe").itertuples()
    assert (bid.direction, bid.quantity_mw, bid.price) == ("turn_up", 0.5, -20)
    assert (bid.start, bid.end) == (pd.Timestamp(START), pd.Timestamp(END))


def test_read_forecasts_and_its_source_settings(tmp_path):
    path = tmp_path / "wide.xlsx"
    with pd.ExcelWriter(path) as book:
        for sheet, mw in (("old", 1), ("new", 7)):
            table = pd.DataFrame({"start": ["2026-03-02 11:00"], "North": [mw], "South": [3]})
            table.to_excel(book, sheet_name=sheet, index=False)
    (row,) = flexclear.read_forecasts(
        path, "Europe/Oslo", "North", sheet="new", network="town", bus=3, kind="wind", resolution_minutes=30
    ).itertuples()
    assert (row.start, row.end) == (pd.Timestamp(START), pd.Timestamp(END))
    assert (row.network, row.bus, row.kind, row.p_mw) == ("town", 3, "wind", 7)
    with pytest.raises(flexclear.InputError, match="North"):
        flexclear.read_forecasts(path, series="West", sheet="new")
