"""A PSS/E RAW file. pypowsybl reads it, but drops some of it without a word, for which its sections are looked over."""

import re
from collections.abc import Iterator
from math import inf, nan

from flexclear.data_lake.decoding.messages import refusal
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.grids.exchange.buses import Layout
from flexclear.data_lake.grids.exchange.powsybl import load
from flexclear.data_lake.grids.exchange.tables import Conventions, network_tables
from flexclear.data_lake.grids.size import refuse_oversize
from flexclear.data_lake.schemas.grid_tables import GridTables
from flexclear.data_lake.schemas.names import name_beside_number

_CONVENTIONS = Conventions(
    lambda own_id, name: own_id,
    lambda own_id: own_id.rpartition("-")[2].strip().rjust(2),
    numbered_units=True,
    in_per_unit=True,
    marks_slack=True,
)
_WHAT, _REMEDY = "a PSS/E RAW file", "Correct it, or export it again as version 33 or 35."
_BEFORE = ("bus", "load", "fixed shunt", "generator", "branch")
_AFTER = (
    *("transformer", "area", "two-terminal DC", "VSC DC", "impedance correction", "multi-terminal DC"),
    *("multi-section line", "zone", "inter-area transfer", "owner", "FACTS", "switched shunt"),
    *("GNE device", "induction machine"),
)
_SECTIONS = {
    32: (*_BEFORE, *_AFTER[:-1]),
    33: (*_BEFORE, *_AFTER),
    35: ("system-wide", *_BEFORE, "system switching device", *_AFTER, "substation"),
}
# What pypowsybl leaves out, and what to give in its place.
_NOT_READ = {
    "system switching device": "a branch of small reactance",
    "impedance correction": "the impedance at the present tap",
    "multi-terminal DC": "a load at each converter",
    "GNE device": "an equivalent",
    "induction machine": "a load",
}
_FIELD = re.compile(r"""\s*('[^']*'|"[^"]*"|[^\s,/]*)\s*(?:,|/.*)?""")
_END_OF_SECTION = re.compile(r"\s*0\s*(/.*)?")
_ISOLATED = 4

Sections = dict[str, list[tuple[int, str]]]  # the lines of each, with their numbers


def read_raw(text: str, name: str) -> GridTables:
    lines = re.split(r"\r\n?|\n", text)
    numbered = [(row, line) for row, line in enumerate(lines, 1) if not line.startswith("@!")]
    first = next((at for at, (_, line) in enumerate(numbered) if line.strip()), 0)
    # Two lines of titles follow the header, and may be blank.
    numbered = numbered[first : first + 3] + [one for one in numbered[first + 3 :] if one[1].strip()]
    sections = _sections(numbered, name)
    files = {"grid.raw": "".join(f"{line}\n" for _, line in numbered).encode()}

    def layout_of(*, switchgear: bool) -> Layout:
        ignored = {"psse.import.ignore-node-breaker-topology": str(not switchgear).lower()}
        loaded = load(files, name, _WHAT, _REMEDY, ignored | {"psse.import.ignore-base-voltage": "false"})
        loaded.refuse_omissions(r"will be ignored", name, _REMEDY)
        return Layout(loaded.network, name)

    layout = layout_of(switchgear=False)
    _describe_buses(layout, sections)
    if sections.get("substation"):
        layout = _with_switchgear(layout_of(switchgear=True), layout)
    return network_tables(layout, _CONVENTIONS, _left_out(sections, name))


def _figure(line: str, place: int) -> float:
    """The number in a field of a line, counted from 0. NaN if there is none."""
    try:
        return float(_FIELD.findall(line)[place])
    except (IndexError, ValueError):
        return nan


def _sections(lines: list[tuple[int, str]], name: str) -> Sections:
    row, header = lines[0] if lines else (1, "")
    if (version := _figure(header, 2)) not in _SECTIONS:
        found = f"is of version {version:g}" if version > 0 else "states no version, as those before 31 do not"
        message = f"this PSS/E RAW file {found}, and versions 32, 33 and 35 are read. Export it as one of those."
        raise refusal(message, name, row, "grid_format")
    order = _SECTIONS[int(version)]
    sections: Sections = {section: [] for section in order}
    at = 0
    for row, line in lines[3:]:
        if line.strip().upper() == "Q":
            break
        if _END_OF_SECTION.fullmatch(line):
            at += 1
        elif at < len(order):
            sections[order[at]].append((row, line))
    else:
        if at <= order.index("switched shunt"):
            message = (
                f"the file is cut short: it ends in its {order[at]} data, with no line Q. Export or copy it again."
            )
            raise refusal(message, name, row, "grid_format")
    refuse_oversize(name, "the bus data", len(sections["bus"]), buses=True)
    return sections


def _describe_buses(layout: Layout, sections: Sections) -> None:
    """pypowsybl keeps neither a bus's voltage limits, nor that it is isolated."""
    records = {_figure(line, 0): line for _, line in sections["bus"]}
    for own_id, bus in layout.by_id.items():
        bus.number, bus.name = int(own_id.removeprefix("B")), name_beside_number(bus.name)
        record = records.get(bus.number, "")
        bus.in_service = _figure(record, 3) != _ISOLATED
        high, low = _figure(record, 9), _figure(record, 10)
        bus.v_min_pu, bus.v_max_pu = low if low > 0 else 0.0, high if high > 0 else inf
        layout.closed |= dict.fromkeys([] if bus.in_service else bus.terminals, False)


def _with_switchgear(detailed: Layout, plain: Layout) -> Layout:
    """The substations' switches may part a bus, or join two. The largest part of a bus keeps its number."""
    taken = set()
    for bus in sorted(detailed.buses, key=lambda bus: (-len(bus.terminals), bus.keys)):
        same = plain.by_id.get(bus.keys[0])
        own = sorted([same] if same else detailed.counterparts(bus, plain), key=lambda one: one.number or 0)
        if free := [one for one in own if one.number not in taken]:
            bus.number, bus.name, bus.in_service = free[0].number, free[0].name, free[0].in_service
            bus.aliases += [text for one in free[1:] for text in (str(one.number), one.name) if text]
            taken |= {one.number for one in free}
        if own:
            bus.v_pu, bus.v_min_pu, bus.v_max_pu = own[0].v_pu, own[0].v_min_pu, own[0].v_max_pu
    # An element whose own record has it out of service is out, whatever its switches are.
    detailed.closed |= {terminal: False for terminal, closed in plain.closed.items() if not closed}
    return detailed


def _left_out(sections: Sections, name: str) -> Iterator[Problem]:
    def warning(message: str, row: int) -> Problem:
        return Problem(message, name, row, "grid_ignored", "warning")

    for section, instead in _NOT_READ.items():
        for row, _ in sections.get(section, [])[:1]:
            yield warning(f"its {section} data are not read. For each that is in service, give {instead}.", row)
    for row in [row for row, line in sections["FACTS"] if _figure(line, 2) > 0 and _figure(line, 3) != 0][:1]:
        yield warning("FACTS devices in series are not read. Give a branch in the place of each.", row)
    loads = [(row, line) for row, line in sections["load"] if _figure(line, 2) != 0]
    for row in [row for row, line in loads if any(abs(_figure(line, at)) > 0 for at in range(7, 11))][:1]:
        message = (
            "loads of constant current or admittance are taken as constant power, with YQ counted as demand. "
            "Move them into PL and QL, or into a fixed shunt."
        )
        yield warning(message, row)
    for row in [row for row, line in loads if _figure(line, 16) == 1 and abs(_figure(line, 14)) > 0][:1]:
        yield warning("the distributed generation of loads (DGENP) is not read. Take it off PL, or give a unit.", row)
    units = [(row, line) for row, line in sections["generator"]]
    at = 12 if "substation" in sections else 11  # RT, and then XT
    for row in [row for row, line in units if abs(_figure(line, at)) > 0 or abs(_figure(line, at + 1)) > 0][:1]:
        yield warning("step-up transformers within generator records (RT, XT) are not read. Give each its own.", row)
