"""A CGMES set, of version 2.4.15 or 3.0: a zip of its files, each of which may be zipped itself."""

import io
import re
import tempfile
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from flexclear.data_lake import limits
from flexclear.data_lake.decoding.archives import ZIP_MARK, check_archive
from flexclear.data_lake.decoding.messages import beyond_limit, listed, quoted, refusal
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.grids.exchange.buses import Layout
from flexclear.data_lake.grids.exchange.powsybl import Loaded, load
from flexclear.data_lake.grids.exchange.tables import Conventions, network_tables
from flexclear.data_lake.grids.formats import READ, is_cim
from flexclear.data_lake.schemas.grid_tables import GridTables

# ENTSO-E's own sets were solved with a transformer's magnetising admittance shared between its ends.
_CONVENTIONS = Conventions(lambda own_id, name: name or own_id, str, ordered=False, split_magnetising=True)
_WHAT = "a CGMES set"
_REMEDY = "The zip must hold the EQ, SSH, TP and SV files of one case, and the boundary files that they refer to."
_HEAD = 50_000  # bytes, within which a file's header ends
_ABOUT = re.compile(rb"""rdf:about\s*=\s*["'](?:urn:uuid:|[^"'#]*#)?_?([^"']+)""")
_PREFIX = "iidm.import.cgmes."
# Stated in full, since a user's own configuration of pypowsybl could change them.
_PARAMETERS = {"convert-boundary": "false", "source-for-iidm-id": "mRID", "use-detailed-dc-model": "false"}
_PARAMETERS["convert-sv-injections"] = "false"  # they are a power flow's mismatch, which the reference unit takes
_EQUIPMENT = (
    "ACLineSegment|EquivalentBranch|SeriesCompensator|PowerTransformer|EnergyConsumer|(Non)?ConformLoad|EnergySource"
    "|StationSupply|[AS]s?ynchronousMachine|ExternalNetworkInjection|ShuntCompensator|StaticVarCompensator"
)
_OMITTED = rf"^(Missing|Ignored|Invalid):? (node |({_EQUIPMENT}) )|^Missing: .*Node .* at ({_EQUIPMENT}) "


def read_cgmes(data: bytes, name: str) -> GridTables:
    files = _files(data, name)
    loaded = _load(files, name, by_topology=False)
    loaded.refuse_omissions(_OMITTED, name, _REMEDY)
    idle = _out_of_service(files)
    if opened := sorted(idle.intersection(loaded.network.get_switches().index)):
        loaded.network.update_switches(id=opened, open=[True] * len(opened))
    layout, topology = Layout(loaded.network, name), None
    if len(layout.by_id) < len(layout.buses) and any(b"TopologicalNode" in content for content in files.values()):
        with suppress(InputError):  # it is wanted only for its names
            topology = Layout(_load(files, name, by_topology=True).network, name)
    _name_buses(layout, topology)
    return network_tables(layout, _CONVENTIONS, _without_state(layout, files), idle)


def _out_of_service(files: dict[str, bytes]) -> set[str]:
    """CGMES 3.0 can take equipment out of service with its terminals connected, which pypowsybl overlooks."""
    found = set()
    for content in files.values():
        for flag in re.finditer(rb"Equipment\.inService>\s*false", content):
            start = max(content.rfind(b"rdf:about", 0, flag.start()), 0)
            if about := _ABOUT.match(content, start):
                found.add(about[1].decode(errors="replace"))
    return found


def _without_state(layout: Layout, files: dict[str, bytes]) -> Iterator[Problem]:
    """A warning of loads and units that no SSH file speaks of, as where it is of another edition than the EQ."""
    cases = (content for content in files.values() if _is_ssh(content))
    stated = {about.decode(errors="replace") for content in cases for about in _ABOUT.findall(content)}
    plant = (row for kind in ("loads", "generators") for row in layout.table(kind).itertuples())
    if stated and (lacking := [row.name or row.Index for row in plant if row.Index not in stated]):
        message = f"its SSH files give no power for {listed(lacking)}. Check that they belong to its EQ files."
        yield Problem(message, layout.name, code="grid_value", severity="warning")


def _is_ssh(content: bytes) -> bool:
    return bool(re.search(rb"Model\.profile>[^<]*SteadyStateHypothesis", content[:_HEAD].replace(b"\0", b"")))


def _load(files: dict[str, bytes], name: str, *, by_topology: bool) -> Loaded:
    with tempfile.TemporaryDirectory() as nothing:  # or boundary files would be taken from the user's home
        own = {"boundary-location": nothing, "import-node-breaker-as-bus-breaker": str(by_topology).lower()}
        return load(files, name, _WHAT, _REMEDY, {_PREFIX + key: value for key, value in (_PARAMETERS | own).items()})


def _members(data: bytes, name: str, nested: bool = False) -> Iterator[tuple[str, bytes]]:
    members = [member for member in check_archive(data, name) if not member.startswith("__MACOSX/")]
    archive = zipfile.ZipFile(io.BytesIO(data))
    for member in members:
        limits.check_file_size(archive.getinfo(member).file_size, name)
        content = archive.read(member)
        if content.startswith(ZIP_MARK) and member.lower().endswith(".zip"):
            if nested:
                raise refusal("its archives are nested three deep. Zip the XML files themselves.", name, code="limit")
            yield from _members(content, name, nested=True)
        else:
            yield member, content


def _files(data: bytes, name: str) -> dict[str, bytes]:
    """The CIM files of an archive, once they are known to be within the limits, and to be of one case."""
    found: dict[bytes, str] = {}  # the boundary may come with each of several grids
    others, size = [], 0
    for member, content in _members(data, name):
        if (size := size + len(content)) > limits.MAX_UNPACKED_BYTES:
            raise beyond_limit(limits.MAX_UNPACKED_BYTES // 2**20, "MB unpacked", name)
        plain = content.replace(b"\0", b"")  # in UTF-16 too
        if not is_cim(plain[:_HEAD].decode(errors="replace")):
            others.append(member)
            continue
        if b"<!DOCTYPE" in plain:
            raise refusal(f"{quoted(member)} has a DOCTYPE, which is never read. Remove it.", name, code="xml")
        if plain.count(b"<") - plain.count(b"</") > limits.MAX_XML_ELEMENTS:
            raise beyond_limit(limits.MAX_XML_ELEMENTS, "XML elements", name)
        found.setdefault(content, member)
    if not found:
        message = f"the file is a zip archive of {listed(others)}, none of which is CGMES. {READ}"
        raise refusal(message, name, code="grid_format")
    _check_one_case(found, name)
    return {f"grid_{number}.xml": content for number, content in enumerate(sorted(found, key=found.__getitem__))}


def _check_one_case(files: dict[bytes, str], name: str) -> None:
    """With no SSH file pypowsybl would give every load 0 MW, and of several it would take any."""
    cases: dict[bytes, list[str]] = {}
    for content, member in files.items():
        if _is_ssh(content):
            authority = re.search(rb"modelingAuthoritySet>([^<]*)", content[:_HEAD].replace(b"\0", b""))
            cases.setdefault(authority[1] if authority else b"", []).append(member)
    if not cases:
        message = "the set has no SSH file of CGMES 2.4.15 or 3.0, which holds the loads, outputs and switching."
        raise refusal(f"{message} {_REMEDY}", name, code="grid_format")
    for members in cases.values():
        if len(members) > 1:
            message = f"the set holds several cases of one grid: {listed(members)}. Keep one, with its TP and SV."
            raise refusal(message, name, code="grid_format")


def _name_buses(layout: Layout, topology: Layout | None) -> None:
    """After a busbar section, which lasts from one export to the next. Else after a topological node, or its level."""
    in_level = Counter(bus.level for bus in layout.buses if bus.in_service)
    for bus in layout.buses:
        nodes = layout.counterparts(bus, topology) if topology and not bus.name else []
        bars, node_names = layout.busbars(bus), [node.name for node in nodes]
        bar_names = sorted((layout.busbar_names[bar] for bar in bars), key=lambda one: one not in node_names)
        names = [bus.name, *bar_names, *node_names]
        if in_level[bus.level] == bus.in_service:  # it is all that its level has
            names.append(layout.level_name(bus))
        bus.name = next(filter(None, names), None)
        lasting = bus.keys if bus.keys[0] in layout.by_id else bars
        bus.aliases += [*filter(None, names), *lasting, *(node.keys[0] for node in nodes)]
