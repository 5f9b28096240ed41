"""The names of a grid's buses and units: what a name in a table means, and how a message shows one."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, Generic, TypeVar

Key = TypeVar("Key", int, str)

MADE_NUMBERS = range(100_000_000, 1_000_000_000)  # for buses that their file does not number
_LONGEST = 100
# Text in quotes is a user's, and a number with a bracket after it has its name already.
_MENTION = re.compile(
    r'"[^"\n]*"|\b[Bb]ranch (?P<one>\d+)-(?P<other>\d+)\b(?: circuit \d+\b)?(?! \(| circuit)'
    r"|\b[Bb]us (?P<bus>\d+)\b(?! \()|\b[Bb]uses (?P<buses>\d+(?:(?:, | and )\d+\b(?! more))+)"
)


def tidy_name(text: object) -> str | None:
    """A grid file's name for something, on one line and without its padding."""
    if not isinstance(text, str):
        return None
    return " ".join("".join(one if one.isprintable() else " " for one in text).split())[:_LONGEST].strip() or None


def name_beside_number(text: object) -> str | None:
    """Where a file numbers its buses, a name that is itself a number could only be taken for another bus."""
    name = tidy_name(text)
    return None if name is None or re.fullmatch(r"[+-]?[\d.,]+", name) else name


def alias_text(aliases: Iterable[object]) -> str | None:
    """Further names, as they are stored."""
    names = sorted(set(filter(None, map(tidy_name, aliases))))
    return json.dumps(names, ensure_ascii=False) if names else None


class Names(Generic[Key]):
    """Of one grid's buses, by number, or of its units. A name counts before an alias, and then capitals do not."""

    def __init__(self, rows: Iterable[tuple[Key, str | None, str | None]] = ()) -> None:
        self.of: dict[Key, str] = {}
        self._tiers: list[dict[str, list[Key]]] = [defaultdict(list) for _ in range(4)]
        for key, name, aliases in rows:
            if name:
                self.of[key] = name
            for tier, texts in enumerate(([name] if name else [], json.loads(aliases or "[]"))):
                for text in texts:
                    self._tiers[tier][text].append(key)
                    self._tiers[tier + 2][text.casefold()].append(key)

    def find(self, name: str) -> list[Key]:
        """All that a name could mean."""
        text = tidy_name(name) or ""
        spellings = text, text, text.casefold(), text.casefold()
        found = (tier.get(spelling) for tier, spelling in zip(self._tiers, spellings, strict=True))
        return sorted(set(next(filter(None, found), [])))

    @property
    def known(self) -> list[str]:
        return [*self._tiers[0], *self._tiers[1]]


def with_names(text: str, names: Mapping[int, str]) -> str:
    """A message about one grid, with the name after each bus and branch: "bus 7 (Mill Lane)"."""

    def bus(number: re.Match[str]) -> str:
        return f"{number[0]} ({names[int(number[0])]})" if int(number[0]) in names else number[0]

    def named(mention: re.Match[str]) -> str:
        if mention["one"]:
            name = element_name(mention[0], names)
            return f"{mention[0]} ({name})" if name else mention[0]
        return re.sub(r"\d+", bus, mention[0]) if mention["bus"] or mention["buses"] else mention[0]

    return _MENTION.sub(named, text) if names else text


def element_name(element: str | None, names: Mapping[int, str]) -> str | None:
    """For "bus 7" its name, and for "branch 7-9" those of its ends. None if there is none."""
    if not (names and element and (mention := _MENTION.match(element))):
        return None
    buses = [int(number) for number in mention.group("one", "other", "bus") if number]
    return " – ".join(names.get(bus, str(bus)) for bus in buses) if names.keys() & buses else None


class MarketNames:
    """The names of the buses of all of a market's networks, for showing."""

    def __init__(self, by_network: Mapping[str, Mapping[int, str]]) -> None:
        self._by_network = by_network

    @classmethod
    def from_rows(cls, rows: Iterable[Mapping[str, Any]]) -> "MarketNames":
        """Each has a network, a bus and its bus_name."""
        found: dict[str, dict[int, str]] = defaultdict(dict)
        for row in rows:
            found[row["network"]][row["bus"]] = row["bus_name"]
        return cls(found)

    def of(self, network: str) -> Mapping[int, str]:
        return self._by_network.get(network, {})

    def named(self, network: str, text: str) -> str:
        return with_names(text, self.of(network))

    def in_message(self, text: str) -> str:
        """For one that says which network it is about. Any other stays as it is."""
        about = [network for network in self._by_network if f'"{network}"' in text]
        return self.named(about[0], text) if len(about) == 1 else text

    def in_list(self, text: str) -> str:
        """For one such as "town: bus 7; farm: branch 1-2"."""
        return "; ".join(self.named(item.rpartition(": ")[0], item) for item in text.split("; "))
