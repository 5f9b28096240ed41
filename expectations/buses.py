"""The bus that a row means, by its number or its name, and what to say where there is none."""

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from flexclear.data_lake.columns import first_rows, group_numbers, with_columns
from flexclear.data_lake.config.settings import TRANSMISSION
from flexclear.data_lake.decoding.messages import quoted
from flexclear.data_lake.schemas.input_tables import BUS_COLUMNS
from flexclear.data_lake.schemas.names import MADE_NUMBERS, Names

_MOST_LISTED = 8


@dataclass(frozen=True)
class NetworkFacts:
    """What the rules need to know of a grid."""

    buses: frozenset[int]
    spread_kinds: frozenset[str] = frozenset()  # those of which it has some, so that a total can be spread
    names: Names[int] = field(default_factory=Names)
    outside: frozenset[int] = frozenset()  # boundary points, which only a branch may name

    def number(self, bus: int | str) -> int | None:
        """None for a name that is not that of one bus. A number is left as it is, unless it is another's alias."""
        if isinstance(bus, int) and bus in self.buses:
            return bus
        found = self.names.find(str(bus))
        return found[0] if len(found) == 1 else bus if isinstance(bus, int) else None


# None stands for a grid that could not be read: its rows are not judged against it.
Networks = Mapping[str, NetworkFacts | None]


def with_numbers_and_names(frame: pd.DataFrame, networks: Networks) -> pd.DataFrame:
    """Each bus with its number, and its grid's name for it. A name that is not found stays, with no number.

    A further column, `misnamed`, has any name that is of another bus than the number beside it.
    """
    frame = with_columns(frame, misnamed=None)
    for column in frame.columns.intersection(BUS_COLUMNS):
        given = pd.DataFrame({"network": frame.get("network", TRANSMISSION), "bus": frame[column]})
        given["name"] = frame[f"{column}_name"]
        codes = group_numbers(given)
        distinct = given.iloc[first_rows(codes)].astype(object)
        rows = distinct.where(distinct.notna(), None).itertuples(index=False)
        found = np.array([_placed(networks.get(network), bus, name) for network, bus, name in rows], object)
        numbers, names, misnamed = found.reshape(-1, 3).T
        frame[column], frame[f"{column}_name"] = pd.array(numbers, "Int64")[codes], names[codes]
        frame["misnamed"] = frame["misnamed"].where(frame["misnamed"].notna(), misnamed[codes])
    return frame


def _placed(facts: NetworkFacts | None, bus: int | None, name: str | None) -> tuple[int | None, str | None, str | None]:
    if facts is None or (number := facts.number(name or "" if bus is None else int(bus))) is None:
        return bus, name, None
    by_name = facts.names.find(name) if name else []
    return number, facts.names.of.get(number, name), name if by_name and number not in by_name else None


def not_a_bus(bus: int | str, network: str, facts: NetworkFacts) -> str:
    """What stands in brackets is kept from providers."""
    number = facts.number(bus)
    if isinstance(bus, str) and (several := facts.names.find(bus))[1:]:
        hint = f"its buses of that name are {_some(several)}"
        return f"several buses of {network_name(network)} are named {quoted(bus)} ({hint}). Give the number."
    if number in facts.outside:
        hint = "its buses end before that point, where another grid injects"
    elif number is None:
        close = difflib.get_close_matches(str(bus)[:200], facts.names.known, 3)
        hint = f"its nearest buses by name are {', '.join(map(quoted, close))}" if close else _in_service(facts)
    elif isinstance(bus, str):
        hint = "its buses of that name are out of service"
    else:
        hint = _in_service(facts, bus)
    return f"bus {quoted(bus) if isinstance(bus, str) else bus} is not in {network_name(network)} ({hint})."


def _in_service(facts: NetworkFacts, near: int | None = None) -> str:
    ordered = sorted(facts.buses)
    names = [quoted(facts.names.of[bus]) for bus in ordered if bus in facts.names.of]
    if ordered and ordered[-1] - ordered[0] + 1 == len(ordered) and (near is not None or not names):
        return f"its buses are {ordered[0]} to {ordered[-1]}"
    if near is None or (names and ordered[0] in MADE_NUMBERS):  # such numbers are no guide
        return f"its buses are {'named ' * bool(names)}{_some(names or ordered)}"
    nearest = sorted(sorted(ordered, key=lambda number: abs(number - near))[:3])
    return f"its nearest buses in service are {_some(nearest)}"


def _some(values: Collection[object]) -> str:
    return ", ".join(map(str, list(values)[:_MOST_LISTED])) + (", …" if len(values) > _MOST_LISTED else "")


def network_name(network: str) -> str:
    return "the transmission network" if network == TRANSMISSION else f'feeder "{network}"'
