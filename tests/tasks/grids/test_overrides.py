import pytest
from support.scratch import Bought, stamp
from support.times import at

from flexclear.data_lake.errors import InputError

GENERATORS = "generator,bus,p_min_mw,p_max_mw,price,ramp_up_mw_per_h,initial_mw,start,end,issued_at"
BRANCHES = "network,from_bus,to_bus,rating_mva,in_service,start,end"


def test_generator_rows_override_what_they_give_for_their_time(market):
    rows = [
        "G1,,,150,,40,20,,,",
        "G2,,,,55,,,,,",
        f"G1,,,0,,,,{stamp(1)},,",
        f"G2,,10,10,,,,{stamp(1)},{stamp(3)},",
        f"G2,,25,25,,,,{stamp(2)},,",
        f"peaker,3,,12,90,,,{stamp(2)},,",
        f"G1,,,99,,,,{stamp(3)},,{stamp(0)}",
    ]
    source = market.tables(generators=[GENERATORS, *rows]).source()
    window = source.window(at(0), 4).window
    units = [{unit.name: unit for unit in period.generators} for period in window.periods]
    assert all(list(period) == ["G1", "G2", "peaker"] for period in units)
    limits = {name: [(period[name].p_min_mw, period[name].p_max_mw) for period in units] for name in units[0]}
    assert limits == {
        "G1": [(5, 150), (0, 0), (5, 150), (5, 150)],
        "G2": [(0, 50), (10, 10), (25, 25), (0, 50)],
        "peaker": [(0, 0), (0, 0), (0, 12), (0, 0)],
    }
    assert (units[0]["G1"].prices, units[0]["G1"].ramp_up_mw_per_h, units[1]["G2"].prices) == ((30,), 40, (55,))
    assert (units[0]["G1"].q_max_mvar, units[1]["G1"].q_max_mvar) == (99, 0)
    assert source.window(at(3), 1).window.periods[0].generators[0].p_max_mw == 99

    assert window.initial_mw == {"G1": 20}
    after = source.window(at(0), 4, Bought(dispatch={at(-1): {"G1": 70, "G2": 3, "retired": 1}}))
    assert after.window.initial_mw == {"G1": 70, "G2": 3}
    assert after.fingerprint != source.window(at(0), 4).fingerprint


def test_switching_and_ratings(market):
    rows = ["town,2,1,12,,,", f"town,2,3,,false,{stamp(1)},{stamp(3)}", f"town,1,4,,true,{stamp(1)},{stamp(3)}"]
    window = market.tables(branches=[BRANCHES, *rows]).source().window(at(0), 4).window
    grids = [period.feeders[0].grid for period in window.periods]
    ratings = [dict(zip(zip(g.from_bus, g.to_bus, strict=True), g.rating_from_mva, strict=True)) for g in grids]
    assert ratings[0] == {(1, 2): 12, (2, 3): 9, (3, 4): 9}
    assert ratings[1] == {(1, 2): 12, (3, 4): 9, (1, 4): 9}
    assert (grids[3], grids[2]) == (grids[0], grids[1])


def test_what_no_single_row_shows(market):
    generators = [
        "G1,,,4,,,,,,",
        "g2,,,,70,,,,,",
        f"G2,,,9,,,,{stamp(0)},{stamp(2)},",
        f"G2,,,8,,,,{stamp(1)},{stamp(3)},",
    ]
    branches = ["town,2,4,5,,,", f"town,3,4,,false,{stamp(9)},", "town,1,2,5,,,", "town,2,1,6,,,"]
    with pytest.raises(InputError) as error:
        market.tables(generators=[GENERATORS, *generators], branches=[BRANCHES, *branches]).ingest()
    assert {(problem.file, problem.row, problem.code) for problem in error.value.problems} == {
        ("generators.csv", 2, "minimum_above_maximum"),
        ("generators.csv", 3, "unknown_generator"),
        ("generators.csv", 5, "conflict"),
        ("branches.csv", 2, "unknown_branch"),
        ("branches.csv", 5, "conflict"),
    }
    assert 'Did you mean "G2"?' in str(error.value)
