"""What each row of each input table must satisfy."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from flexclear.data_lake.columns import factorized, first_rows, group_numbers, with_columns
from flexclear.data_lake.config.settings import TRANSMISSION, nearest
from flexclear.data_lake.schemas.input_tables import BID_KINDS, BUS_COLUMNS, DIRECTIONS, FORECAST_KINDS, INPUT_TABLES
from flexclear.expectations.buses import Networks, network_name, not_a_bus
from flexclear.expectations.engine import Rule

MAX_MW = 1e7  # several times the world's demand
MAX_MWH = 1e9
MAX_PRICE = 1e7
MIN_EFFICIENCY = 0.01  # what is given is divided by it
MAX_DURATION_MINUTES = 7 * 24 * 60  # each is looked up in the results so far back
FILL_IN = " Fill it in."
FORECAST_GAP = "forecast_gap"  # the code of a forecast with no value, which is skipped
_NOT_FOUND = -(10**15)  # the bus of a row whose name for it has no number

Suite = tuple[pd.DataFrame, list[Rule]]
_NAME_FITS = Rule(
    "bus_name",
    "expect_column_values_to_be_null",
    {"column": "misnamed"},
    "A bus's name and number agree.",
    lambda row: f'"{row.misnamed}" is the name of another bus than the number beside it. The number was taken.',
    "warning",
)


def suite(table: str, frame: pd.DataFrame, networks: Networks) -> Suite:
    """The table's rules, and the frame with the further columns that they test."""
    suites = {
        "bids": _bids,
        "generators": _generators,
        "branches": _branches,
        "energy": _energy,
        "meters": _meters,
        "responses": _responses,
    }
    buses = frame.columns.intersection(BUS_COLUMNS)
    numbers = {c: frame[c].mask(frame[c].isna() & frame[f"{c}_name"].notna(), _NOT_FOUND) for c in buses}
    frame = with_columns(frame, **numbers)
    frame, rules = suites.get(table, _forecasts)(frame, networks)
    rules += [_NAME_FITS] if "misnamed" in frame and frame["misnamed"].notna().any() else []
    frame["minutes"] = (frame["end"] - frame["start"]).dt.total_seconds() / 60
    readable = Rule(
        "unreadable_row", "expect_column_values_to_be_null", {"column": "fault"}, "Every row can be read.", _fault
    )
    required = [c.name for c in INPUT_TABLES[table].columns if c.required and c.name != "p_mw"]
    ordered = Rule(
        "bad_span",
        "expect_column_values_to_be_between",
        {"column": "minutes", "min_value": 0, "strict_min": True},
        "A row ends after it starts.",
        lambda row: "end is not after start.",
    )
    return frame, [readable, *map(_present, required), ordered, *rules]


def _fault(row: Any) -> str:
    return str(row.fault)


def _bids(frame: pd.DataFrame, networks: Networks) -> Suite:
    frame = frame.assign(
        place=_places(frame, "bus", networks),
        infeed_direction=frame["direction"].where(frame["kind"].isin(["pv", "wind"]), None),
    )
    return frame, [
        _known_network(networks),
        _known_bus(frame, networks, "place", "bus"),
        _one_of("kind", BID_KINDS),
        _one_of("direction", DIRECTIONS),
        Rule(
            "infeed_turn_down",
            "expect_column_values_to_be_in_set",
            {"column": "infeed_direction", "value_set": ["turn_up"]},
            "PV and wind only turn up.",
            lambda row: f"a {row.kind} bid cannot turn down, which would mean more generation. Curtailment is turn_up.",
        ),
        _between("quantity_mw", 0, MAX_MW, " The direction gives the sign."),
        _between("min_quantity_mw", 0, MAX_MW),
        _between("price", -MAX_PRICE, MAX_PRICE),
        _not_above("min_quantity_mw", "quantity_mw"),
        *(_between(column, 0, MAX_DURATION_MINUTES) for column in ("max_duration_minutes", "resting_minutes")),
    ]


def _forecasts(frame: pd.DataFrame, networks: Networks) -> Suite:
    readable = {name: facts for name, facts in networks.items() if facts}
    total = frame["bus"].isna() & frame["network"].isin(readable) & frame["kind"].isin(FORECAST_KINDS)
    frame = with_columns(
        frame,
        place=_places(frame, "bus", networks),
        total_of=(frame["kind"][total] + " in " + frame["network"][total]).reindex(frame.index),
        infeed_mw=frame["p_mw"].where(frame["kind"].isin(["pv", "wind"])),
    )
    spreadable = [f"{kind} in {name}" for name, facts in readable.items() for kind in sorted(facts.spread_kinds)]
    return frame, [
        _known_network(networks),
        _known_bus(frame, networks, "place", "bus"),
        _one_of("kind", FORECAST_KINDS),
        Rule(
            "nothing_to_spread",
            "expect_column_values_to_be_in_set",
            {"column": "total_of", "value_set": spreadable or [""]},
            "A total is of a kind that its grid file has.",
            lambda row: (
                f"the row has no bus, so it is a total, but the grid file of {network_name(row.network)} has no "
                f"{row.kind} to spread it over. Give a bus, in the file or in its source."
            ),
        ),
        Rule(
            FORECAST_GAP,
            "expect_column_values_to_not_be_null",
            {"column": "p_mw"},
            "A forecast has a value.",
            lambda row: "p_mw is empty, so the row was skipped.",
            "warning",
        ),
        _between("p_mw", -MAX_MW, MAX_MW),
        _between("q_mvar", -MAX_MW, MAX_MW),
        _between("probability", 0, 1),
        Rule(
            "negative_infeed",
            "expect_column_values_to_be_between",
            {"column": "infeed_mw", "min_value": 0},
            "PV and wind are not negative.",
            lambda row: f"{row.kind} of {row.p_mw:g} MW is taken as demand. Generation is written as positive.",
            "warning",
        ),
    ]


def _generators(frame: pd.DataFrame, networks: Networks) -> Suite:
    frame = frame.assign(network=TRANSMISSION)
    frame["place"] = _places(frame, "bus", networks)
    return frame, [
        _known_bus(frame, networks, "place", "bus"),
        *(_between(column, -MAX_MW, MAX_MW) for column in ("p_min_mw", "p_max_mw", "initial_mw", "schedule_mw")),
        *(_between(column, 0, None) for column in ("ramp_up_mw_per_h", "ramp_down_mw_per_h")),
        _between("price", -MAX_PRICE, MAX_PRICE),
        _not_above("p_min_mw", "p_max_mw"),
    ]


def _branches(frame: pd.DataFrame, networks: Networks) -> Suite:
    frame = frame.assign(
        from_place=_places(frame, "from_bus", networks),
        to_place=_places(frame, "to_bus", networks),
    )
    return frame, [
        _known_network(networks),
        _known_bus(frame, networks, "from_place", "from_bus"),
        _known_bus(frame, networks, "to_place", "to_bus"),
        _between("rating_mva", 0, None),
        _between("circuit", 1, None),
    ]


def _energy(frame: pd.DataFrame, _: Networks) -> Suite:
    return frame.copy(), [
        *(_between(column, 0, MAX_MWH) for column in ("turn_down_mwh", "turn_up_mwh")),
        Rule(
            "bad_efficiency",
            "expect_column_values_to_be_between",
            {"column": "efficiency", "min_value": MIN_EFFICIENCY, "max_value": 1},
            f"efficiency is at least {MIN_EFFICIENCY:g} and at most 1.",
            lambda row: (
                f"efficiency is {row.efficiency:g}, and must be from {MIN_EFFICIENCY:g} to 1. For 90%, write 0.9."
            ),
        ),
    ]


def _meters(frame: pd.DataFrame, _: Networks) -> Suite:
    return frame.copy(), [_between(column, -MAX_MW, MAX_MW) for column in ("metered_mw", "baseline_mw")]


def _responses(frame: pd.DataFrame, _: Networks) -> Suite:
    return frame.copy(), [_between("version", 1, None)]


def _present(column: str) -> Rule:
    return Rule(
        f"missing_{column}",
        "expect_column_values_to_not_be_null",
        {"column": column},
        f"{column} is given.",
        lambda row: f"{column} is empty.{FILL_IN}",
    )


def _one_of(column: str, words: tuple[str, ...]) -> Rule:
    return Rule(
        f"bad_{column}",
        "expect_column_values_to_be_in_set",
        {"column": column, "value_set": list(words)},
        f"{column} is one of {', '.join(words)}.",
        lambda row: f'{column} "{getattr(row, column)}" is not one of {", ".join(words)}.',
    )


def _between(column: str, low: float, high: float | None, hint: str = "") -> Rule:
    def explain(row: Any) -> str:
        value = getattr(row, column)
        if value < low:
            return f"{column} is {value:g}, and cannot be {f'below {low:g}' if low else 'negative'}.{hint}"
        return f"{column} is {value:g}, and cannot be above {high:g}. Check its unit."

    title = f"{column} is at least {low:g}" + ("." if high is None else f" and at most {high:g}.")
    arguments = {"column": column, "min_value": low, "max_value": high}
    return Rule(f"bad_{column}", "expect_column_values_to_be_between", arguments, title, explain)


def _not_above(low: str, high: str) -> Rule:
    return Rule(
        "minimum_above_maximum",
        "expect_column_pair_values_a_to_be_greater_than_b",
        {"column_A": high, "column_B": low, "or_equal": True, "ignore_row_if": "either_value_is_missing"},
        f"{low} is not above {high}.",
        lambda row: f"the minimum, {low} = {getattr(row, low):g}, is above {high} = {getattr(row, high):g}.",
    )


def _known_network(networks: Networks) -> Rule:
    names = list(networks)
    listed = f" Its networks are {', '.join(names[:8])}{', …' if len(names) > 8 else '.'}"
    return Rule(
        "unknown_network",
        "expect_column_values_to_be_in_set",
        {"column": "network", "value_set": names},
        "The network is one of market.toml's.",
        _once_for(
            "network",
            lambda row: f'network "{row.network}" is not in market.toml.{nearest(row.network, names) or listed}',
        ),
    )


def _places(frame: pd.DataFrame, column: str, networks: Networks) -> pd.Series:
    """Such as "bus 3 of town", where both are given and the network's grid is known."""
    keys = frame[["network", column, f"{column}_name"]]
    numbers = group_numbers(keys)
    network, bus, name = (values for _, values in keys.iloc[first_rows(numbers)].items())
    given = bus.notna() & network.isin([name for name, facts in networks.items() if facts])
    buses = bus[given].astype(str).where(bus[given] != _NOT_FOUND, '"' + name[given].fillna("") + '"')
    return ("bus " + buses + " of " + network[given]).reindex(given.index).iloc[numbers].set_axis(frame.index)


def _known_bus(frame: pd.DataFrame, networks: Networks, place: str, bus: str) -> Rule:
    def explain(row: Any) -> str:
        given = getattr(row, f"{bus}_name" if getattr(row, bus) == _NOT_FOUND else bus)
        return not_a_bus(given, row.network, named[row.network])

    named = {network: facts for network in factorized(frame["network"])[1] if (facts := networks.get(network))}
    buses = {network: facts.buses if bus == "bus" else facts.buses | facts.outside for network, facts in named.items()}
    known = [f"bus {number} of {network}" for network in named for number in sorted(buses[network])]
    return Rule(
        "unknown_bus",
        "expect_column_values_to_be_in_set",
        {"column": place, "value_set": known or [""]},
        f"{bus} is a bus of its network.",
        _once_for(place, explain),
    )


def _once_for(column: str, explain: Callable[[Any], str]) -> Callable[[Any], str]:
    """A slip is often repeated in every row, and these explanations search."""
    known: dict[object, str] = {}

    def remembered(row: Any) -> str:
        value = getattr(row, column)
        if value not in known:
            known[value] = explain(row)
        return known[value]

    return remembered
