"""Buses and units by name, units that have no cost in their file, and files of several feeders."""

import shutil

import pandapower as pp
import pandapower.networks as networks
import pytest
from support.browser import IDLE, opened, traces
from support.cleared import clear, rewrite
from support.forecast_markets import rows
from support.report_text import words
from support.sample_grids import feeder_of
from support.scratch import BIDS, FORECASTS, TOWN, TRANSMISSION, Scratch, bid, by_bus, forecast, stamp
from support.times import TEN

import flexclear
from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.grids import read_grid
from flexclear.data_lake.schemas.names import with_names
from flexclear.tasks.grids.by_name import as_network
from flexclear.tasks.grids.override_book import GeneratorOverride
from flexclear.tasks.grids.units import file_units, overridden
from flexclear.tasks.intake.inbox.wording import refusal_lines
from flexclear.tasks.run.options import run_options
from flexclear.terminal.summary import print_interval

slow = pytest.mark.slow
MILL = "Mill <b>(Old)</b>"


def with_names_in_its_grids(folder):
    market = Scratch(folder)
    names = "mpc.bus_name = {'North-East'; 'Town Gate'; 'South'};", "mpc.gen_name = {'Coal'; 'Gas'};"
    market.write("transmission.m", TRANSMISSION, *names)
    market.write("town.m", TOWN, f"mpc.bus_name = {{'Head'; '{MILL}'; 'Quay'; 'Quay'}};")
    return market


@pytest.fixture(scope="module")
def with_named_grids(tmp_path_factory):
    (market := with_names_in_its_grids(tmp_path_factory.mktemp("named"))).ingest()
    return market.folder


@pytest.fixture
def named(with_named_grids, tmp_path):
    return with_names_in_its_grids(shutil.copytree(with_named_grids, tmp_path / "market"))


def test_every_table_and_setting_may_name_a_bus_or_a_unit(named):
    named.tables(
        bids=[BIDS, bid("a", bus=MILL.upper()), bid("b", bus=3)],
        forecasts=[FORECASTS.replace("bus", "Bus Name"), forecast(0, 4, bus=MILL), forecast(0, 1, bus="Head")],
        branches=["network,from_bus,to_bus,rating_mva", "transmission,North-East,3,77"],
        generators=["generator,price", "gas,45"],
    )
    rewrite(named.folder / "market.toml", "pcc_bus = 2", 'pcc_bus = "Town Gate"')
    rewrite(named.folder / "market.toml", "[transmission]", '[transmission]\ncontingencies = ["North-East - South/1"]')
    window = named.source().window(TEN, 1).window
    (period,), (town,) = window.periods, window.periods[0].feeders
    assert [(one.bid_id, one.bus) for one in town.bids] == [("a", 2), ("b", 3)]
    assert by_bus(town) == {1: 1, 2: 4, 3: 2, 4: 0}
    assert (town.pcc_node, by_bus(period.transmission)[2]) == (period.transmission.grid.nodes[2], 0)
    assert (period.transmission.grid.rating_from_mva[2], window.security.outages) == (77, ((1, 3, 1),))
    assert [(unit.name, unit.prices) for unit in period.generators] == [("G1", (30,)), ("G2", (45,))]
    assert named.query("SELECT bus, bus_name FROM bids ORDER BY bid_id") == [(2, MILL), (3, "Quay")]


def test_a_name_that_is_not_one_buss_rejects_the_bid_and_tells_a_provider_nothing_of_the_grid(named):
    offers = bid("near", bus="Mill (Old)"), bid("two", bus="Quay"), bid("gone", mw=0, bus="Nowhere")
    rejected = [one for one in named.tables(bids=[BIDS, *offers]).ingest().problems if one.severity == "rejected"]
    assert [one.message.partition(" Bid")[0] for one in rejected] == [
        f'bus "Mill (Old)" is not in feeder "town" (its nearest buses by name are "{MILL}").',
        'several buses of feeder "town" are named "Quay" (its buses of that name are 3, 4). Give the number.',
    ]
    assert not any("its " in line.reason for line in refusal_lines(rejected))


@slow
def test_a_source_may_name_the_bus_of_its_rows_or_of_its_resources(named):
    named.write("load.csv", "start,p_mw", "2026-03-02T10:00Z,3", "2026-03-02T10:05Z,4", "2026-03-02T10:10Z,8")
    named.write("bids.csv", BIDS.replace("bus", "resource"), bid("a", bus="R1"), bid("b", bus="R2"))
    named.configure(
        f'forecasts = {{ path = "load.csv", network = "town", kind = "load", bus = "{MILL}" }}\n'
        'bids = { path = "bids.csv", resources = { R1 = "Head", R2 = 4 } }'
    )
    (town,) = named.source().window(TEN, 1).window.periods[0].feeders
    assert (by_bus(town)[2], [one.bus for one in town.bids]) == (5, [1, 4])


@slow
def test_a_number_counts_before_a_name_beside_it_and_a_row_with_a_bus_still_adds_a_unit(named):
    named.tables(
        bids=[f"{BIDS},bus_name", bid("a", 0, 1, 10, "Head")], generators=["generator,bus,p_max_mw,price", "Gas,2,5,1"]
    )
    report = named.ingest()
    (period,) = named.source(report.snapshot).window(TEN, 1).window.periods
    assert {problem.code for problem in report.problems} == {"bus_name", "unit_name"}
    assert (period.feeders[0].bids[0].bus, [unit.name for unit in period.generators]) == (2, ["G1", "G2", "Gas"])


@slow
@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("pcc_bus = 2", 'pcc_bus = "Town Gaet"', 'nearest buses by name are "Town Gate"'),
        ("pcc_bus = 2", 'pcc_bus = 2\nhead_bus = "Quai"', 'head_bus of feeder "town": bus "Quai" is not in'),
        ("pcc_bus = 2", "pcc_bus = 2\nhead_bus = 3", r"bus 3 \(Quay\) is not supplied from outside"),
        ("[transmission]", '[transmission]\ncontingencies = ["South - West"]', '"South - West" is not two buses'),
    ],
)
def test_a_setting_that_names_no_bus_is_refused(named, old, new, said):
    rewrite(named.folder / "market.toml", old, new)
    with pytest.raises(InputError, match=said):
        named.ingest()


@slow
def test_results_messages_and_the_report_show_the_names(named, capsys):
    limits = ["network,from_bus,to_bus,rating_mva", f"town,Head,{MILL},8", "transmission,1,3,10"]
    folder = clear(
        named.tables(bids=[BIDS, bid("a", 0, 3, 900, bus=MILL)], branches=limits).folder, look_ahead=1, label="x"
    )
    for view in ("activations", "bid_outcomes", "settlement", "prices", "voltages", "bids"):
        found = flexclear.open(folder).query(f"FROM {view} WHERE network = 'town' AND bus = 2")
        assert (found.columns[-1], set(found["bus_name"])) == ("bus_name", {MILL})
    assert rows(folder, "SELECT generator, generator_name, bus_name FROM dispatch ORDER BY 1") == [
        ("G1", "Coal", "North-East"),
        ("G2", "Gas", "South"),
    ]
    assert rows(folder, "SELECT element, element_name FROM violations WHERE network = 'town'") == [
        ("branch 1-2", f"Head – {MILL}")
    ]
    print_interval(run_options(folder, live=True, look_ahead=1, label="x"), TEN)
    assert f"2 ({MILL})" in capsys.readouterr().out
    market = flexclear.open(folder)
    assert f"keep within the rating of branch 1-2 (Head – {MILL})" in market.explain("a", label="x").to_csv()
    report = market.report()
    assert "branch 1-3 (North-East – South)" in words(report)
    with opened(report) as page:
        assert traces(page, "transmission")["buses"]["hovertext"][1].startswith("<b>Bus 2 (Town Gate)</b>")
        assert "Bus 2 (Mill &#60;b&#62;(Old)" in traces(page, "after")["buses"]["hovertext"][1]
        page.fill(".seek", "south")
        page.keyboard.press("Enter")
        page.wait_for_selector(IDLE)
        assert page.locator('[data-chart="transmission"] .annotation-text').all_text_contents()[0] == "bus 3"


def test_a_message_gets_each_name_once_and_a_users_text_none():
    text = 'bid "bus 1" at bus 1: buses 1, 2 and 12, branch 1-3 circuit 2, buses 1, 2 and 2 more'
    named = with_names(text, {1: "A", 2: "B"})
    assert named == (
        'bid "bus 1" at bus 1 (A): buses 1 (A), 2 (B) and 12, branch 1-3 circuit 2 (A – 3), '
        "buses 1 (A), 2 (B) and 2 more"
    )
    assert with_names(named, {1: "A", 2: "B"}) == named


@pytest.mark.parametrize(
    ("unit", "row", "limits"),
    [
        ("BBE1AA1", {}, (1500, 1500)),
        ("BBE1AA1", {"p_max_mw": 2000}, (1500, 1500)),
        ("BBE1AA1", {"p_max_mw": 1000}, (1000, 1000)),
        ("BBE1AA1", {"price": 30}, (0, 9000)),
        ("BBE1AA1", {"price": 30, "p_min_mw": 100, "p_max_mw": 2000}, (100, 2000)),
        ("BBE2AA1", {}, (-float("inf"), float("inf"))),
        ("BBE2AA1", {"price": 30}, (0, 9000)),
    ],
)
def test_a_unit_stays_at_the_files_output_or_balances_until_it_is_priced(shared_data, unit, row, limits):
    tables = read_grid((shared_data / "exchange_grids" / "12nodes.uct").read_bytes(), "12nodes.uct")
    data = overridden(file_units(tables)[unit], [GeneratorOverride(unit, **row)]).data
    assert (data.p_min_mw, data.p_max_mw) == limits


def test_head_bus_says_where_a_feeder_is_supplied_if_its_file_does_not(shared_data):
    tables = read_grid((shared_data / "exchange_grids" / "12nodes.uct").read_bytes(), "12nodes.uct")
    assert "head_bus" in as_network(tables, "12nodes.uct", "town", None).warnings[0].message
    feeder = feeder_of(as_network(tables, "12nodes.uct", "town", "FFR1AA1"))
    assert tables.bus_names.of[feeder.grid.bus(feeder.grid.slack)] == "FFR1AA1"
    assert feeder.load_mw.sum() - feeder.generation_mw.sum() == 2000  # which that node's unit gave


@slow
def test_a_market_on_espheim_with_two_feeders_clears_with_its_bids_placed_by_name(shared_data, tmp_path):
    market = Scratch(tmp_path)
    market.write("town.m", TOWN, "mpc.bus_name = {'Head'; 'Mill'; 'Quay'; 'Farm'};")
    feeders = {"east": "WES132KV", "west": "CONNECTIVITY_NODE151"}
    market.write(
        "market.toml",
        f'look_ahead = 1\n[transmission]\ngrid = "{shared_data / "exchange_grids" / "relicap_espheim_v3.zip"}"',
        *(f'[[feeder]]\nname = "{name}"\ngrid = "town.m"\npcc_bus = "{bus}"' for name, bus in feeders.items()),
        '[sources]\nbids = "bids.csv"\nforecasts = "forecasts.csv"\ngenerators = "generators.csv"',
    )
    units = "ClinchRv", "Sporn", "CabinCrk", "Philo", "TwinBrch", "Glen Lyn", "W.Kammer", "Tidd", "Torrey", "Claytor"
    priced = [f"{unit} SM" for unit in (*units, "Breed")] + ["Muskngum SM (0458ddf1)", "TannrsCk SM (0483224a)"]
    market.write("generators.csv", "generator,price", *(f"{unit},{40 + at}" for at, unit in enumerate(priced)))
    market.write("forecasts.csv", FORECASTS, f"{stamp(0)},east,Quay,load,10")
    cheap = bid("cheap", mw=5, price=1, bus="CONNECTIVITY_NODE208", network="transmission")
    market.write("bids.csv", BIDS, bid("quay", mw=3, price=900, bus="Quay", network="east"), cheap)
    folder = clear(tmp_path)
    assert rows(folder, "SELECT status, secure FROM runs") == [("optimal", True)]
    assert rows(folder, "SELECT bid_id, buyer, bus_name, round(mw, 1) FROM activations ORDER BY 1") == [
        ("cheap", "tso", "CONNECTIVITY_NODE208", 5),
        ("quay", "dso", "Quay", 1),
    ]
    assert rows(folder, "SELECT count(*) FROM prices WHERE network = 'transmission'") == [(124,)]
    assert rows(folder, "SELECT round(mw, 2) FROM dispatch WHERE generator = 'DanRiver SM'") == [(33.54,)]
    assert rows(folder, "SELECT count(*) FROM settlement WHERE item = 'unreconciled'") == [(0,)]


@slow
def test_a_file_of_two_substations_becomes_two_feeders_that_draw_what_pandapower_finds(cli, tmp_path):
    net = networks.mv_oberrhein()
    net.line["max_i_ka"] *= 2
    pp.to_json(net, str(tmp_path / "rhine.json"))
    cli("init", folder := tmp_path / "market", "--grid", tmp_path / "rhine.json")
    heads = net.ext_grid["bus"].tolist()
    assert [feeder.head_bus for feeder in load_settings(folder).feeders] == heads
    pp.runpp(net, numba=False)
    drawn = rows(clear(folder, look_ahead=1), "SELECT feeder, p_mw FROM exchanges")
    assert dict(drawn) == pytest.approx(
        {f"rhine_{bus}": mw for bus, mw in zip(heads, net.res_ext_grid["p_mw"], strict=True)}
    )

    rewrite(folder / "market.toml", (folder / "market.toml").read_text(), '[[feeder]]\nname = "a"\ngrid = "rhine.json"')
    assert "has 2 separate parts" in flexclear.Market(folder).check().problems[0].message
    drawn = rows(clear(folder, look_ahead=1, label="whole"), "SELECT p_mw FROM exchanges WHERE feeder = 'a'")
    assert drawn == [(pytest.approx(net.res_ext_grid["p_mw"].sum()),)]
