"""The demo: the paper's test system, with feeders ten times as large as Baran and Wu's."""

from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.examples.ieee import feeder33, loaded_feeder, rated
from flexclear.examples.study import Profiles, Study
from flexclear.examples.table_one import FEEDER_A, FEEDER_B

OUTAGE_SETTINGS = ('contingencies = "all"', "post_outage_rating = 1.3")

# The 345 kV lines, their transformers, and the busiest 138 kV lines. Only an outage fills any of them.
MAIN_RATINGS_MVA = {
    **dict.fromkeys([(8, 9), (9, 10)], 500),
    **dict.fromkeys([(8, 30), (26, 30), (30, 38), (38, 65), (63, 64), (64, 65), (65, 68), (68, 81)], 400),
    **dict.fromkeys([(8, 5), (30, 17), (38, 37), (26, 25), (63, 59), (64, 61), (65, 66), (68, 69), (81, 80)], 360),
    **dict.fromkeys([(23, 25), (25, 27), (69, 70), (69, 75)], 210),
}


def _feeder(study: Study, name: str) -> GridTables:
    """Rated for what the forward market expected, and for each battery to discharge in full."""
    tables = feeder33()
    states = [
        loaded_feeder(tables, name, load, [(plant.bus, mw) for plant, mw in study.generation_mw(name, interval)])
        for interval, load in enumerate(study.profiles.load)
    ]
    batteries = {(unit.bus, unit.size_mw) for unit in study.resources if (unit.network, unit.kind) == (name, "battery")}
    states += [loaded_feeder(tables, name, generation_mw=[battery]) for battery in batteries]
    return rated(tables, states=states)


DEMO = Study(
    name="Demo",
    summary="IEEE 118 with two 33-bus feeders. DSO_A has more sun and wind than it can carry, DSO_B more load.",
    currency="EUR",
    interval_minutes=15,
    intervals=12,
    profiles=Profiles(
        load=(0.95, 0.955, 0.96, 0.965, 0.97, 0.98, 0.985, 0.99, 1.0, 0.995, 0.985, 0.97, 0.96, 0.95, 0.94),
        pv=(0.86, 0.89, 0.91, 0.92, 0.93, 0.92, 0.88, 0.82, 0.76, 0.74, 0.78, 0.84, 0.86, 0.84, 0.80),
        wind=(0.74, 0.72, 0.70, 0.67, 0.64, 0.62, 0.60, 0.59, 0.58, 0.58, 0.60, 0.62, 0.64, 0.66, 0.66),
        turn_down_price=(58, 58, 59, 60, 62, 63, 65, 66, 68, 67, 66, 64, 63, 62, 61),
        turn_up_price=(24, 24, 23, 22, 22, 21, 22, 24, 26, 27, 26, 25, 24, 24, 25),
    ),
    feeder=_feeder,
    feeder_note="Loads are x10, impedances /10, and the ratings are ours.",
    ratings_mva=MAIN_RATINGS_MVA | {(109, 110): 23.5},
    covered_peak=1.02,  # losses take 3%, so the reserve runs at the peak
    reserve={"p_max_mw": 150, "price": 48, "ramp_up_mw_per_h": 60, "ramp_down_mw_per_h": 60, "initial_mw": 0},
    physics="ac",
    outage_settings=[f"# {line}" for line in OUTAGE_SETTINGS],
    load_change={FEEDER_A: 0.6, FEEDER_B: 1.14},
    price_factors=(0.8, 1.2),
    energy={"B-BA2": {"turn_down_mwh": 3, "turn_up_mwh": 4, "efficiency": 0.9}},
    compensate_dso=True,
)
