"""The paper's three cases. docs/getting-started/examples.md says which figures are the paper's."""

from collections.abc import Sequence
from dataclasses import replace

from flexclear.examples.paper_feeders import NOTE, PaperFeeders
from flexclear.examples.study import Profiles, Study
from flexclear.examples.table_one import FEEDER_A, FEEDER_B, RESOURCES, FlexibleResource

_RECONSTRUCTED = "of doi:10.1109/TPWRS.2022.3219581, reconstructed from its tables. Prices and ratings are ours."
_NO_SHARE = {"turn_up": 0.0, "turn_down": 0.0}
_HOURS_AHEAD = 3

_IN_A = [unit for unit in RESOURCES if unit.network == FEEDER_A]
_IN_B = [unit for unit in RESOURCES if unit.network == FEEDER_B]


def _held(hours: Sequence[float]) -> tuple[float, ...]:
    """The sixth hour goes on, for the last windows to look into."""
    return (*hours, *[hours[-1]] * _HOURS_AHEAD)


def _profile(bought_mw: Sequence[float], resources: Sequence[FlexibleResource], direction: str) -> tuple[float, ...]:
    """The share of their sizes that the resources offered, if all of it was bought."""
    size_mw = sum(unit.size_mw for unit in resources if unit.direction == direction)
    return _held([round(mw / size_mw, 3) for mw in bought_mw])


# What both operators buy. The paper says that this is all that is offered in Table IX, and most of it in Table X.
_LOAD = _profile((11.4, 14.2, 16.7, 15.2, 12.8, 14.5), _IN_B, "turn_down")
_PLANTS = _profile((24.0, 31.5, 34.5, 43.5, 40.5, 34.5), _IN_A, "turn_up")

CASE_1 = Study(
    name="Case I",
    summary=f"Case I {_RECONSTRUCTED}\nDSO_B's load is 20% above what was expected.",
    currency="USD",
    interval_minutes=60,
    intervals=6,
    profiles=Profiles(
        load=_LOAD,
        battery=_LOAD,
        pv=_PLANTS,
        wind=_PLANTS,
        turn_down_price=_held((29, 31, 33, 32, 30, 31)),  # below the price of energy, and so of the reserve
        turn_up_price=_held((22, 24, 28, 26, 23, 25)),
    ),
    feeder=PaperFeeders(
        {FEEDER_B: {18: (2, 3, 4, 5), 22: (2, 3, 4, 5, 6), 25: (2, 3, 4, 5, 6)}},  # Table VI
        head_pu={FEEDER_A: 1.03, FEEDER_B: 1.0},
    ),
    feeder_note=NOTE,
    # In each case, 0.5 MW below the flow before clearing, or below the flow that the DSO alone would leave.
    ratings_mva={(109, 110): _held((18.1, 21.4, 24.4, 22.6, 19.8, 21.8))},
    covered_peak=0.98,
    reserve={"p_max_mw": 150, "price": 50, "ramp_up_mw_per_h": 40, "ramp_down_mw_per_h": 40, "initial_mw": 0},
    resources=[unit for unit in _IN_B if unit.kind not in ("pv", "wind")],
    load_change={FEEDER_B: 1.2},
    anticipated_share={FEEDER_A: _NO_SHARE, FEEDER_B: {"turn_up": 0.4, "turn_down": 0.4}},
)

CASE_2 = replace(
    CASE_1,
    name="Case II",
    summary=f"Case II {_RECONSTRUCTED}\nDSO_A's load is half of what was expected: sun and wind are in surplus.",
    feeder=PaperFeeders(
        {FEEDER_A: {2: (4, 5), 3: (4, 5, 6), 22: (2, 3, 4, 5, 6), 23: (2, 3, 4, 5, 6)}},  # Table VII
        head_pu={FEEDER_A: 1.03, FEEDER_B: 1.0},
    ),
    ratings_mva={(92, 102): _held((22.3, 29.9, 31.1, 47.0, 45.8, 34.2))},
    resources=_IN_A,
    wind_farms_mw={102: 100},
    load_change={FEEDER_A: 0.5},
    anticipated_share={FEEDER_A: {"turn_up": 0.9, "turn_down": 0.9}, FEEDER_B: _NO_SHARE},
)

CASE_3 = replace(
    CASE_1,
    name="Case III",
    summary=f"Case III {_RECONSTRUCTED}\nDSO_B's load is up at buses 31 and 33, and down at buses 24 and 25.",
    feeder=PaperFeeders(
        # Table VIII, but for lines 2 and 3: they carry power out of the feeder, and Table XI's purchases add to that.
        {FEEDER_B: {18: (3, 4, 5), 22: (2, 3, 4, 5, 6), 23: (2, 3, 4, 5, 6)}},
        head_pu={FEEDER_A: 1.03, FEEDER_B: 1.03},
    ),
    ratings_mva={(109, 110): _held((12.0, 14.7, 18.1, 12.7, 9.4, 14.2))},
    resources=[replace(unit, size_mw=2.8) if unit.name == "DR3" else unit for unit in _IN_B],
    load_change={FEEDER_B: {31: 3.0, 33: 3.0, 24: 0.5, 25: 0.5}},
    price_factors=(0.9, 1.0),
    anticipated_share={FEEDER_A: _NO_SHARE, FEEDER_B: {"turn_up": 0.75, "turn_down": 0.4}},
)
