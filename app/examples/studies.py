"""The demo, and the paper's three cases. docs/getting-started/examples.md says which figures are the paper's."""

from dataclasses import replace

from flexclear.examples.study import Profiles, Study
from flexclear.examples.table_one import FEEDER_A, FEEDER_B, RESOURCES

_DEMO = Study(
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
    ratings_mva={(109, 110): 25.5},
    covered_peak=0.992,
    reserve={"p_max_mw": 150, "price": 48, "ramp_up_mw_per_h": 60, "ramp_down_mw_per_h": 60, "initial_mw": 0},
    load_change={FEEDER_A: 0.6, FEEDER_B: 1.14},
    price_factors=(0.8, 1.2),
)

_NO_SHARE = {"turn_up": 0.0, "turn_down": 0.0}
_RECONSTRUCTED = "of doi:10.1109/TPWRS.2022.3219581, reconstructed: its profiles, prices and grid changes are ours."

_CASE_1 = Study(
    name="Case I",
    summary=f"Case I {_RECONSTRUCTED}\nDSO_B's load is 20% above what was expected.",
    currency="USD",
    interval_minutes=60,
    intervals=6,
    profiles=Profiles(
        load=(0.92, 0.96, 1.0, 0.97, 0.94, 0.96, 0.94, 0.92, 0.90),
        pv=(0.75, 0.85, 0.90, 0.90, 0.85, 0.75, 0.65, 0.55, 0.45),
        wind=(0.60, 0.55, 0.60, 0.60, 0.55, 0.60, 0.65, 0.65, 0.70),
        turn_down_price=(66, 72, 84, 76, 70, 72, 70, 66, 62),
        turn_up_price=(22, 24, 28, 26, 23, 25, 24, 23, 22),
    ),
    ratings_mva={(109, 110): 25.5},
    covered_peak=0.98,
    reserve={"p_max_mw": 150, "price": 50, "ramp_up_mw_per_h": 40, "ramp_down_mw_per_h": 40, "initial_mw": 0},
    load_change={FEEDER_B: 1.2},
    anticipated_share={FEEDER_A: _NO_SHARE, FEEDER_B: {"turn_up": 0.4, "turn_down": 0.4}},
)

_CASE_2 = replace(
    _CASE_1,
    name="Case II",
    summary=f"Case II {_RECONSTRUCTED}\nDSO_A's load is half of what was expected: sun and wind are in surplus.",
    ratings_mva={(92, 102): 19},
    load_change={FEEDER_A: 0.5},
    wind_farms_mw={102: 100},
    anticipated_share={FEEDER_A: {"turn_up": 0.9, "turn_down": 0.9}, FEEDER_B: _NO_SHARE},
)

_CASE_3 = replace(
    _CASE_1,
    name="Case III",
    summary=f"Case III {_RECONSTRUCTED}\nDSO_B's load is up at buses 31 and 33, and down at buses 24 and 25.",
    ratings_mva={(109, 110): 24.5},
    resources=[replace(unit, size_mw=2.8) if unit.provider == "B-DR3" else unit for unit in RESOURCES],
    load_change={FEEDER_B: {31: 6.0, 33: 6.0, 24: 0.2, 25: 0.2}},
    price_factors=(0.9, 1.0),
    anticipated_share={FEEDER_A: _NO_SHARE, FEEDER_B: {"turn_up": 0.75, "turn_down": 0.4}},
)

STUDIES = {"demo": _DEMO, "paper-1": _CASE_1, "paper-2": _CASE_2, "paper-3": _CASE_3}
