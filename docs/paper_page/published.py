"""Tables III to XI of doi:10.1109/TPWRS.2022.3219581. A series has an entry for each of the six hours."""

from collections.abc import Mapping
from dataclasses import dataclass

HOURS = range(6)
SINGLE, MULTI = 1, 4  # the look-aheads of LA-SI and LA-MI
Run = tuple[str, int]  # a model and a look-ahead
RUNS: tuple[Run, ...] = (("exogenous", SINGLE), ("exogenous", MULTI), ("embedded", SINGLE), ("embedded", MULTI))
PURCHASES = (("tso", "turn_up"), ("tso", "turn_down"), ("dso", "turn_up"), ("dso", "turn_down"))


@dataclass(frozen=True)
class Published:
    name: str
    example: str
    feeder: str  # the one that the case is about
    branch: str  # the congested one
    cost_table: str
    cost: Mapping[Run, tuple[int | None, ...]]  # None: infeasible
    total: Mapping[Run, int]  # only a lower bound, where an hour is infeasible
    bought_mw: Mapping[tuple[str, str], tuple[float, ...]]
    # In the feeder, before clearing. Our copy of the tables shows no congestion for the first hour.
    voltage_buses: tuple[tuple[int, ...], ...]
    congested_lines: tuple[tuple[int, ...], ...]

    def named(self, problem: str) -> list[set[str]]:
        """For each hour, the feeder's buses or branches as flexclear names them."""
        if problem == "voltage":
            return [set(map(str, buses)) for buses in self.voltage_buses]
        return [{_BRANCHES[line] for line in lines} for lines in self.congested_lines]


def _each(keys: tuple, *values: object) -> dict:
    return dict(zip(keys, values, strict=True))


_NOTHING = (0.0,) * 6
_BRANCHES = {2: "2-3", 3: "3-4", 18: "2-19", 22: "3-23", 23: "23-24", 25: "6-26"}  # by Baran and Wu's line numbers

CASES = (
    Published(
        "I",
        "paper-1",
        "DSO_B",
        "109-110",
        "III",
        cost=_each(
            RUNS,
            (None, 87554, 100198, None, 76424, 88098),
            (72413, 82200, 92564, 84989, 76290, 87426),
            (74635, 87373, 99869, None, 76320, 88006),
            (72378, 82134, 92502, 84964, 76268, 87386),
        ),
        total=_each(RUNS, 511873, 495882, 511167, 495632),
        bought_mw=_each(PURCHASES, _NOTHING, (6.2, 5.6, 5.2, 5.7, 6.0, 5.4), _NOTHING, (5.2, 8.6, 11.5, 9.5, 6.8, 9.1)),
        voltage_buses=((15,), (15, 17), (15, 17), (15, 17, 31), (15, 17), (15, 17)),
        congested_lines=((), *[(18, 22, 25)] * 4, (22, 25)),
    ),
    Published(
        "II",
        "paper-2",
        "DSO_A",
        "92-102",
        "IV",
        cost=_each(
            RUNS,
            (74893, 87109, 99833, 89342, 77820, 89573),
            (73194, 84111, 94472, 86490, 77306, 88178),
            (74865, 86829, 98740, 88183, 77786, 89551),
            (73153, 83927, 94320, 86468, 77272, 88131),
        ),
        total=_each(RUNS, 518570, 503751, 515954, 503271),
        bought_mw=_each(
            PURCHASES, (0.6, 0.9, 0.9, 0.6, 0.6, 1.1), _NOTHING, (23.4, 30.6, 33.6, 42.9, 39.9, 33.4), _NOTHING
        ),
        voltage_buses=((24, 25), (7, 24, 25), (7, 23, 24, 25), *[(7, 23, 24, 25, 32)] * 2, (7, 24, 25)),
        congested_lines=((), (22, 23), (22, 23), *[(2, 3, 22, 23)] * 2, (3, 22, 23)),
    ),
    Published(
        "III",
        "paper-3",
        "DSO_B",
        "109-110",
        "V",
        cost=_each(
            RUNS,
            (73988, None, None, None, 78954, 91660),
            (74270, 84539, 94897, 87331, 78967, 90320),
            (73948, None, None, None, 79009, 89976),
            (74193, 83992, 94560, 86793, 77845, 88942),
        ),
        total=_each(RUNS, 511369, 510324, 508278, 506325),
        bought_mw=_each(
            PURCHASES,
            _NOTHING,
            (16.4, 16.6, 18.7, 19.4, 17.0, 22.8),
            (6.2, 6.1, 1.1, 1.5, 0.6, 1.0),
            (0.0, 0.0, 4.2, 2.4, 3.3, 0.0),
        ),
        voltage_buses=((23, 32), (23, 24, 32), *[(23, 24, 25, 32)] * 2, *[(23, 24, 32)] * 2),
        congested_lines=((), (2, 22, 23), *[(2, 3, 18, 22, 23)] * 3, (3, 22, 23)),
    ),
)
