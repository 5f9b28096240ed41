"""PSS/E, CGMES and UCTE: against the samples' published figures, their solved states, and pypowsybl's load flow."""

import locale
import re
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.exchange_grids import AsItStands, exported, unzipped, zipped
from support.sample_grids import CASE, same_tables

from flexclear.data_lake import limits
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.grids import read_grid
from flexclear.data_lake.grids.exchange.powsybl import imported
from flexclear.data_lake.grids.separate_parts import main_part
from flexclear.models.network.dc_flows import dc_flows_of
from flexclear.tasks.grids.build import BranchOverride, bus_numbers, switched

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pypowsybl")
slow = pytest.mark.slow
pypowsybl = imported()
BELGOVIA, ESPHEIM = "relicap_belgovia_v3.zip", "relicap_espheim_v3.zip"
RAW = """\
0, 100.0, 33, 0, 0, 50.0 / three buses
first title
second title
1,'North', 220.0,3,1,1,1,1.02,0.0,1.08,0.92,1.1,0.9
2,'South/East', 220.0,1,1,1,1,1.0,0.0
7,'Städtle', 110.0,1,1,1,1,1.0,0.0
0 / END OF BUS DATA
2,'1',1,1,1,50.0,10.0,0,0,0,0,1,1
7,'1',1,1,1,30.0,5.0,0,0,0,0,1,1
0 / END OF LOAD DATA
0 / END OF FIXED SHUNT DATA
1,'1',80.0,0.0,99.0,-99.0,1.02,0,100.0,0,1,0,0,1,1,100,200.0,0.0,1,1
0 / END OF GENERATOR DATA
1,2,'1',0.01,0.05,0.02,90.0,0,0,0,0,0,0,1,1,0,1,1
2,7,'1',0.02,0.08,0.01,0,0,0,0,0,0,0,1,1,0,1,1
0 / END OF BRANCH DATA
Q
"""


def raw(old="", new=""):
    assert old in RAW
    return read_grid(RAW.replace(old, new).encode(), "grid.raw")


def refused(data, name):
    with pytest.raises(InputError) as refusal:
        read_grid(data, name)
    assert all(problem.file == name for problem in refusal.value.problems)
    return str(refusal.value)


@pytest.fixture(scope="module")
def samples(shared_data):
    return shared_data / "exchange_grids"


@pytest.fixture(scope="module")
def sample(samples):
    return cache(lambda name: read_grid((samples / name).read_bytes(), name))


def total_mw(tables, kind):
    return tables.injections.query("kind == @kind")["p_mw"].sum()


@pytest.mark.parametrize(
    ("name", "buses", "load_mw", "largest_mw", "sum_mw", "slack_mw", "lowest_pu"),
    [
        ("ieee14_v33.raw", 14, 259.0, 147.839, 644.126, 232.393, 1.01),
        ("ieee14_nodebreaker_v35.raw", 14, 259.0, 147.839, 644.126, 232.393, 1.01),
        ("12nodes.uct", 12, 24000, 1666.667, 12500, 3000, 1.05263),
        pytest.param("illinois200_v33.raw", 200, 2228.668, 545.665, 9319.548, 569.179, 0.98567, marks=slow),
        pytest.param("ieee300_v33.raw", 300, 22469.86, 1292.0, 57831.4, 454.737, 0.87111, marks=slow),
    ],
)
def test_a_sample_gives_its_listed_figures(sample, name, buses, load_mw, largest_mw, sum_mw, slack_mw, lowest_pu):
    """They are pypowsybl's, whose DC flow leaves shunts out, and whose AC flow stops within 0.01 MW at each bus."""
    stands = AsItStands(sample(name))
    flows = abs(dc_flows_of(stands.grid).flows(stands.firm.real))
    found_mw, v_pu = stands.ac(reactive_limits=False)
    assert (len(v_pu), total_mw(sample(name), "load")) == (buses, pytest.approx(load_mw))
    assert (flows.max(), flows.sum()) == pytest.approx((largest_mw, sum_mw), rel=4e-6)
    assert found_mw == pytest.approx(slack_mw, rel=1e-4)
    assert min(v_pu.values()) == pytest.approx(lowest_pu, abs=1e-5)


def machines_mw(tables, slack_mw):
    return slack_mw + tables.generators.query("in_service and not slack")["p_mw"].sum()


def assert_as_solved(tables, v_pu, tolerance):
    solved = tables.buses.set_index("bus")["v_pu"]
    np.testing.assert_allclose(list(v_pu.values()), solved[list(v_pu)], atol=tolerance)


def test_belgovia_comes_to_its_own_solved_state(sample):
    tables = sample(BELGOVIA)
    slack_mw, v_pu = AsItStands(tables).ac()
    assert len(v_pu) == 7
    assert (total_mw(tables, "load"), total_mw(tables, "other")) == pytest.approx((198.481, 149.41), abs=0.005)
    assert machines_mw(tables, slack_mw) == pytest.approx(131.73, abs=0.005)
    assert_as_solved(tables, v_pu, 1e-4)


@slow
def test_espheim_comes_to_its_own_solved_state_without_the_line_that_it_marks_as_out(sample):
    tables = sample(ESPHEIM)
    assert len(bus_numbers(tables)) == 124
    assert (total_mw(tables, "load"), total_mw(tables, "other")) == pytest.approx((4332.299, 337.50), abs=0.005)
    assert machines_mw(tables, AsItStands(tables).ac()[0]) == pytest.approx(4288.06, rel=0.005)
    assert (~tables.branches["in_service"]).sum() == 4

    warning, overloaded = tables.warnings
    assert "carries a fixed 418.158 MW" in overloaded.message
    ends = map(int, re.match(r'branch (\d+)-(\d+), line "8-9"', warning.message).groups())
    parted = replace(tables, branches=switched(tables, [BranchOverride(*ends, in_service=False)]))
    slack_mw, v_pu = AsItStands(parted).ac()
    assert len(v_pu) == 122
    assert machines_mw(tables, slack_mw) == pytest.approx(4288.06, abs=0.05)
    assert_as_solved(tables, v_pu, 1e-4)


def four_substations():
    """Switchgear in detail, both kinds of DC line, a phase shifter and a static var compensator."""
    return pypowsybl.network.create_four_substations_node_breaker_network()


def micro_grid():
    """Three windings, boundary lines, and lines between two nominal voltages."""
    text = pypowsybl.network.create_micro_grid_be_network().save_to_string()
    # Without what ties it to the boundary files that it came with, it is exported whole.
    text = re.sub(r"(?s)<iidm:(extension|alias) .*?</iidm:\1>|<iidm:property [^>]*/>", "", text)
    network = pypowsybl.network.load_from_string("micro.xiidm", text)
    units = network.get_generators()
    network.update_generators(id=units.index, voltage_regulator_on=[False] * len(units))
    own = units.index[0]
    kv = network.get_voltage_levels()["nominal_v"][units["voltage_level_id"][own]]
    network.update_generators(id=own, regulated_element_id=own, target_v=1.03 * kv)
    network.update_generators(id=own, voltage_regulator_on=True)
    return network


@pytest.mark.parametrize(
    ("make", "version"),
    [
        (micro_grid, "16"),
        pytest.param(micro_grid, "100", marks=slow),
        pytest.param(four_substations, "100", marks=slow),
        pytest.param(pypowsybl.network.create_ieee57, "16", marks=slow),
    ],
)
def test_a_set_of_either_version_has_the_power_flow_that_pypowsybl_finds(make, version):
    # An export may move a shunt, so the power flow is of what one holds.
    network = pypowsybl.network.load_from_binary_buffer(make().save_to_binary_buffer("CGMES"))
    options = {"distributed_slack": False, "use_reactive_limits": False, "twt_split_shunt_admittance": True}
    exact = {"newtonRaphsonConvEpsPerEq": "1e-9", "slackBusSelectionMode": "LARGEST_GENERATOR"}
    results = pypowsybl.loadflow.run_ac(network, pypowsybl.loadflow.Parameters(**options, provider_parameters=exact))
    # With the slack's power in the file, it no longer matters which bus each program takes for it.
    units = network.get_generators()
    for result in results:
        (slack,) = result.slack_bus_results
        own = units.index[units["bus_id"] == slack.id][0]
        network.update_generators(id=own, target_p=units["target_p"][own] + slack.active_power_mismatch)
    data = exported(network, **{"iidm.export.cgmes.cim-version": version})
    tables = main_part(read_grid(data, "grid.zip"), "grid.zip")
    slack_mw, v_pu = AsItStands(tables).ac(reactive_limits=False)
    assert_as_solved(tables, v_pu, 1e-6)
    assert slack_mw == pytest.approx(tables.generators.query("slack and bus in @v_pu")["p_mw"].item(), abs=1e-3)


def by_name(tables):
    return {name: bus for bus, name in tables.bus_names.of.items()}


@slow
def test_a_bus_keeps_its_number_when_the_grid_is_exported_again(sample, samples):
    before, network = sample(BELGOVIA), pypowsybl.network.load(samples / BELGOVIA)
    network.remove_elements([network.get_loads().index[0], network.get_shunt_compensators().index[0]])
    boundary = {name: data for name, data in unzipped((samples / BELGOVIA).read_bytes()).items() if "Boundary" in name}
    after = read_grid(zipped(boundary | unzipped(exported(network))), "again.zip")
    assert bus_numbers(after) == bus_numbers(before)
    assert after.bus_names.find("BO-Busbar_1") == before.bus_names.find("BO-Busbar_1") == [846563582]
    assert after.generators["generator"].tolist() == before.generators["generator"].tolist()


def test_a_ucte_node_keeps_its_number_whatever_else_the_file_holds(sample, samples):
    lines = (samples / "12nodes.uct").read_text().splitlines()
    lines[3], lines[5] = lines[5], lines[3]
    fewer = read_grid("\r\n".join(line for line in lines if "DDE1AA1" not in line).encode(), "fewer.uct")
    assert by_name(fewer) == {name: bus for name, bus in by_name(sample("12nodes.uct")).items() if name != "DDE1AA1"}
    assert fewer.bus_names.find("be2") == [by_name(fewer)["BBE2AA1"]]


def test_an_x_node_is_a_fixed_injection_beyond_its_line(samples):
    text = (samples / "12nodes.uct").read_text()
    node = "##ZXX\nXFR_ES11 Pyrenees     0 0        300.000 20.0000 0.00000 0.00000\n##L\n"
    tables = read_grid(
        text.replace("##L\n", f"{node}FFR1AA1  XFR_ES11 1 0 0.0000 10.000 0.000000   1000\n").encode(), "x.uct"
    )
    stands = AsItStands(tables)
    assert (len(bus_numbers(tables)), total_mw(tables, "other")) == (12, -300)
    assert stands.dc_flows_mw()[stands.grid.to_bus == by_name(tables)["XFR_ES11"]] == pytest.approx([300])
    assert stands.ac()[0] == pytest.approx(3300)


@slow
def test_a_line_that_its_breakers_part_from_the_grid_is_out_between_its_own_buses():
    network = four_substations()
    whole = read_grid(exported(network), "grid.zip")
    network.open_switch("S3VL1_LINES3S4_BREAKER")
    network.open_switch("S4VL1_LINES3S4_BREAKER")
    parted = read_grid(exported(network), "grid.zip")
    before, after = (one.branches[one.branches["element"].str.contains("LINE_S3S4")] for one in (whole, parted))
    assert after[["from_bus", "to_bus"]].values.tolist() == before[["from_bus", "to_bus"]].values.tolist()
    assert (before["in_service"].item(), after["in_service"].item()) == (True, False)
    assert any("MW of load" in warning.message for warning in parted.warnings)


def test_a_raw_file_keeps_its_numbers_names_limits_and_per_unit_lines():
    tables = raw()
    assert tables.bus_names.of == {1: "North", 2: "South/East", 7: "Städtle"}
    assert tables.buses[["v_min_pu", "v_max_pu"]].values.tolist() == [[0.92, 1.08], [0, np.inf], [0, np.inf]]
    columns = ["r_pu", "x_pu", "b_from_pu", "b_to_pu", "g_from_pu", "g_to_pu", "tap", "rating_to_mva"]
    expected = [[0.01, 0.05, 0.01, 0.01, 0, 0, 1, 90], [0.02, 0.08, 0.005, 0.005, 0, 0, 1, np.inf]]
    np.testing.assert_allclose(tables.branches[columns], expected, atol=1e-9)


@pytest.mark.parametrize(
    "data",
    [RAW.replace("\n", "\r\n").encode("cp1252"), RAW.encode("utf-16"), zipped({"case/Grid.RAW": RAW})],
    ids=["windows", "utf-16", "zipped"],
)
def test_a_raw_file_is_known_however_it_was_saved(data):
    same_tables(read_grid(data, "grid"), raw())


def test_an_isolated_bus_is_out_with_all_that_is_at_it():
    tables = raw("110.0,1", "110.0,4")
    assert (bus_numbers(tables), total_mw(tables, "load")) == ([1, 2], 50)


def test_a_part_with_no_supply_is_left_out_with_a_warning():
    tables = raw("0.01,0,0,0,0,0,0,0,1", "0.01,0,0,0,0,0,0,0,0")
    assert bus_numbers(tables) == [1, 2]
    assert "bus 7 to the main grid, so 30 MW of load" in tables.warnings[0].message


def test_an_open_switch_of_a_substation_parts_its_bus(samples):
    text = (samples / "ieee14_nodebreaker_v35.raw").read_text()
    tables = read_grid(re.sub(r"('Sw-BusBars',\s*2,\s*)1", r"\g<1>0", text, count=1).encode(), "grid.raw")
    *own, extra = bus_numbers(tables)
    assert own == list(range(1, 15))
    assert sorted(tables.branches.query("from_bus in (1, @extra)")["from_bus"]) == [1, extra]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (" 33,", " 30,", "row 1: this PSS/E RAW file is of version 30"),
        ("0 / END OF BRANCH DATA\nQ\n", "", "cut short: it ends in its branch data"),
        ("50.0,10.0", "5x.0,10.0", '"5x.0"'),
        ("'Städtle', 110.0", "'Städtle', 1e308", "absurdly large"),
        ("7,'1',1,1,1", "9,'1',1,1,1", "bus not found I: 9"),
    ],
)
def test_a_faulty_raw_file_is_refused_and_never_read_in_part(old, new, words, capfd):
    assert words in refused(RAW.replace(old, new).encode(), "grid.raw")
    assert capfd.readouterr() == ("", "")


def test_what_pypowsybl_passes_over_is_warned_of():
    (warning,) = raw("50.0,10.0,0,0,0,0", "50.0,10.0,0,0,0,-4").warnings
    assert (warning.row, "constant current or admittance" in warning.message) == (8, True)


@pytest.fixture(scope="module")
def files(samples):
    return unzipped((samples / BELGOVIA).read_bytes())


@slow
def test_a_set_may_be_zipped_file_by_file_and_in_a_folder(files, sample):
    nested = {f"set/{name}.zip": zipped({name: data}) for name, data in reversed(files.items())}
    same_tables(read_grid(zipped(nested | {"set/README.txt": "A case"}), "set.zip"), sample(BELGOVIA))


@pytest.mark.parametrize(("without", "words"), [("_SSH_", "no SSH file"), ("Boundary", "boundary files")])
def test_a_set_that_lacks_a_file_is_refused(files, without, words):
    assert words in refused(zipped({name: data for name, data in files.items() if without not in name}), "set.zip")


@slow
def test_a_load_that_the_ssh_file_leaves_out_is_warned_of(files):
    load = re.compile(rb"(?s)<cim:NonConformLoad .*?</cim:NonConformLoad>")
    tables = read_grid(
        zipped({name: load.sub(b"", data) if "_SSH_" in name else data for name, data in files.items()}), "set.zip"
    )
    assert "its SSH files give no power for" in tables.warnings[0].message


def test_the_swing_bus_is_the_head_even_if_the_only_unit_is_elsewhere():
    tables = raw("1,'1',80.0", "7,'1',80.0")
    assert tables.buses["reference"].tolist() == [True, False, False]


def test_a_set_of_two_cases_is_refused(files):
    (ssh,) = (data for name, data in files.items() if "_SSH_" in name)
    assert "several cases" in refused(zipped(files | {"later.xml": ssh + b"\n"}), "set.zip")


def test_a_single_file_of_a_set_is_refused_as_such(files):
    assert "one file of a CGMES set" in refused(next(iter(files.values())), "EQ.xml")


@pytest.mark.parametrize(
    ("limit", "value"), [("MAX_UNPACKED_BYTES", 300_000), ("MAX_XML_ELEMENTS", 1000), ("MAX_BUSES", 6)]
)
def test_the_limits_hold_for_a_set_zipped_file_by_file(files, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    assert "limit of" in refused(
        zipped({f"{name}.zip": zipped({name: data}) for name, data in files.items()}), "set.zip"
    )


def test_a_document_type_is_refused(files):
    declared = {name: data.replace(b"<rdf:RDF", b"<!DOCTYPE rdf><rdf:RDF", 1) for name, data in files.items()}
    assert "DOCTYPE" in refused(zipped(declared), "set.zip")


def test_without_the_extra_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    assert 'pip install "flexclear[powsybl]"' in refused(RAW.encode(), "grid.raw")


@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("grid.xml", b'<?xml version="1.0"?><network xmlns="http://www.powsybl.org/schema/iidm/1_0"/>', "PowSyBl IIDM"),
        ("grid.json", b'{"network": {"caseid": {"fields": []}}}', "PSS/E RAWX"),
        ("master.txt", b"Clear\nNew Circuit.IEEE13 basekv=115\n", "OpenDSS"),
        ("grid.pfd", bytes(range(256)), "PowerFactory"),
        ("grid.nc", b"\x89HDF\r\n\x1a\n", "NetCDF or HDF5"),
        ("grid.zip", zipped({"buses.csv": "name", "lines.csv": "name"}), "PyPSA"),
        ("grid.zip", zipped({"Master.dss": "Clear", "Lines.dss": ""}), "OpenDSS"),
        ("grid.zip", zipped({"a.xml": "<a/>", "b.xml": "<b/>"}), "none of which is CGMES"),
        ("grid.ods", zipped({"mimetype": "", "content.xml": "<a/>"}), "OpenDocument"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_refused_by_its_name(name, data, words):
    assert words in refused(data, name)


def test_a_case_is_read_whatever_it_is_called():
    assert len(read_grid(CASE.encode(), "case.raw").buses) == len(read_grid(CASE.encode(), "case.csv").buses) == 4


def test_pypowsybl_leaves_the_locale_of_numbers_as_it_was():
    assert locale.setlocale(locale.LC_NUMERIC) == "C"
