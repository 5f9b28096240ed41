"""What market.toml says of buses and branches, with each name turned into its number."""

import re
from collections.abc import Iterator
from dataclasses import replace

from flexclear.data_lake.config.settings import FILE, TRANSMISSION, Settings, TransmissionSettings
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.grids.separate_parts import main_part, part_fed_from
from flexclear.data_lake.grids.topology import name_buses, reference_buses
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.data_lake.schemas.names import MADE_NUMBERS
from flexclear.expectations.buses import NetworkFacts, not_a_bus
from flexclear.tasks.grids.build import bus_numbers, outside_points

_CIRCUIT = re.compile(r"\s*(?:/|circuit)\s*([1-9][0-9]{0,8})\s*$")


def bus_facts(tables: GridTables) -> NetworkFacts:
    return NetworkFacts(
        frozenset(bus_numbers(tables)), names=tables.bus_names, outside=frozenset(outside_points(tables))
    )


def as_network(tables: GridTables, file: str, network: str, head_bus: int | str | None) -> GridTables:
    """The part of a grid file that a network is. Raises InputError."""
    if network == TRANSMISSION:
        return main_part(tables, file) if tables.has_held_units else tables
    facts, heads = bus_facts(tables), reference_buses(tables).tolist()
    if head_bus is None:
        return replace(tables, warnings=(*tables.warnings, *_guessed_head(tables, heads, file)))
    if (head := facts.number(head_bus)) is None or head not in facts.buses:
        fault = not_a_bus(head_bus, network, facts)
    elif head not in heads and heads and not tables.has_held_units:
        fault = tables.named(
            f"bus {head} is not supplied from outside." + f" The file is supplied at {name_buses(heads)}." * bool(heads)
        )
    else:
        return part_fed_from(tables, head)
    raise InputError(Problem(f'head_bus of feeder "{network}": {fault}', FILE, code="head_bus"))


def _guessed_head(tables: GridTables, heads: list[int], file: str) -> Iterator[Problem]:
    """CGMES and UCTE need not say where a feeder is supplied, and its largest plant may have been taken for that."""
    if len(heads) == 1 and heads[0] in MADE_NUMBERS and not tables.generators["kind"].eq("external").any():
        message = f"the feeder's head is taken to be bus {heads[0]}. Confirm that, or give another, with head_bus."
        yield Problem(message, file, code="head_bus", severity="warning")


def numbered(settings: Settings, transmission: GridTables) -> Settings:
    """What is not found stays as it is: the intake has reported that."""
    if settings.transmission is None:
        return settings
    facts = bus_facts(transmission)
    found = ((one, None if one.pcc_bus is None else facts.number(one.pcc_bus)) for one in settings.feeders)
    feeders = tuple(one if bus is None else one.model_copy(update={"pcc_bus": bus}) for one, bus in found)
    above = settings.transmission
    if above.contingencies != "all":
        above = above.model_copy(
            update={"contingencies": tuple(_by_numbers(one, facts) for one in above.contingencies)}
        )
    return settings.model_copy(update={"feeder": feeders, "transmission": above})


def unknown_couplings(settings: Settings, transmission: GridTables) -> Iterator[Problem]:
    facts = bus_facts(transmission)
    for one in settings.feeders:
        if one.pcc_bus is not None and facts.number(one.pcc_bus) not in facts.buses:
            fault = not_a_bus(one.pcc_bus, TRANSMISSION, facts)
            yield Problem(f'pcc_bus of feeder "{one.name}": {fault}', FILE, code="pcc")


def unnamed_outages(above: TransmissionSettings) -> list[str]:
    """Those that `numbered` could not place."""
    listed = () if above.contingencies == "all" else above.contingencies
    return [one for one in listed if not above.model_copy(update={"contingencies": (one,)}).listed_outages]


def _by_numbers(branch: str, facts: NetworkFacts) -> str:
    """Names may hold hyphens and slashes themselves, so every way to part the text is tried, and only one may fit."""
    text = branch.strip().removeprefix("branch ")
    readings = [(text, "")] + [(text[: found.start()], f"/{found[1]}") for found in _CIRCUIT.finditer(text)]
    fitting = set()
    for ends, circuit in readings:
        for dash in re.finditer("[-–]", ends):
            halves = (half.strip() for half in (ends[: dash.start()], ends[dash.end() :]))
            one, other = (facts.number(int(half) if re.fullmatch("[0-9]{1,18}", half) else half) for half in halves)
            if {one, other} <= facts.buses | facts.outside:
                fitting.add(f"{one}-{other}{circuit}")
    return fitting.pop() if len(fitting) == 1 else branch
