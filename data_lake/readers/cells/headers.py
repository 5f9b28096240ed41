"""Which of our columns a header names, and in what unit."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from flexclear.data_lake.readers.cells.stamps import has_date
from flexclear.data_lake.readers.cells.time_headers import read_time_header
from flexclear.data_lake.readers.cells.units import Unit, folded, parse_unit, unit_in, unit_of_duration
from flexclear.data_lake.schemas.table import Table

# Other names, folded and without a unit. A tier after a "|" is used only if none before it is in the file.
_ALIASES = {
    "network": "networkname netz | feeder grid",
    "bus": "busid busnumber busno busnr | node nodeid knoten",
    "kind": "| type technology resourcetype assettype",
    "p_mw": "p activepower | power energy value forecast",
    "q_mvar": "q reactivepower",
    "bid_id": "bidname | bid | id",
    "provider": "providername providerid | aggregator bsp anbieter",
    "direction": "flowdirection richtung",
    "quantity_mw": "quantity | qty volume menge | power energy",
    "min_quantity_mw": "minquantity minimumquantity minqty minvolume minimumvolume | minimum",
    "price": "energyprice bidprice offerprice preis | marginalcost",
    "divisible": "divisibility isdivisible",
    "exclusive_group": "exclusivegroupid exclusivebidsidentification",
    "inclusive_group": "inclusivegroupid inclusivebidsidentification",
    "multipart_group": "multipartgroupid multipartbididentification",
    "resource": "resourceid registeredresource",
    "max_duration_minutes": "maxduration maximumduration maxdurationmin maxdurationmins maximumdurationminutes"
    " maxdurationh maxdurationhours maximumconstraintduration maximumconstraintdurationduration",
    "resting_minutes": "resting restingtime restingmin restingtimemin restingtimeminutes restingduration resttime"
    " restingh restinghours restingtimeh restingtimehours recoverytime restingconstraintduration"
    " restingconstraintdurationduration",
    "technical_link": "technicallinkid linkedbidsidentification",
    "metered_mw": "metered measured meterreading reading | netdemand demand consumption | power energy value",
    "baseline_mw": "baseline",
    "turn_down_mwh": "turndown turndownenergy turndownroom",
    "turn_up_mwh": "turnup turnupenergy turnuproom",
    "efficiency": "roundtrip roundtripefficiency rte wirkungsgrad",
    "order_id": "| order",
    "accepted": "accept | response status",
    "version": "orderversion revision revisionnumber",
    "comment": "reason | note | comments | remarks | remark | notes",
    "schedule_mw": "scheduled schedule",
    "generator": "generatorid generatorname gen | unit name id",
    "p_min_mw": "pmin minp minpower minoutput",
    "p_max_mw": "pmax maxp maxpower maxoutput",
    "ramp_up_mw_per_h": "rampup rampuprate",
    "ramp_down_mw_per_h": "rampdown rampdownrate",
    "initial_mw": "initial initialoutput",
    "from_bus": "fbus busfrom fromnode | from",
    "to_bus": "tbus busto tonode | to",
    "circuit": "ckt circuitid",
    "rating_mva": "rating ratea",
    "in_service": "| status available online",
    "probability": "prob",
    "unit": "units uom einheit quantityunit measurementunit quantitymeasurementunitname valueunits unitofmeasure",
    "resolution": "resolutioncode resolutionminutes duration durationmin durationminutes",
    "status": "availability available",
    "indivisible": "allornothing",
}
_WITHOUT_ALIASES = {("generators", "kind")}  # its "type" may be PV as opposed to PQ
# Columns that we do not store, but that change what a row means.
_USUAL_QUALIFIERS = ("unit", "timezone", "resolution")
_QUALIFIERS = {
    "bids": (*_USUAL_QUALIFIERS, "currency", "status", "indivisible"),
    "generators": ("timezone", "currency"),
    "branches": ("timezone",),
    "energy": ("unit", "timezone"),  # a battery's "duration" is not how long its row holds
    "responses": ("timezone",),
}
TIMES = ("start", "end", "issued_at", "document_created_at")
TIME_FIELDS = (*TIMES, "date", "period", "timezone")  # their headers are read word by word
DURATIONS = ("max_duration_minutes", "resting_minutes")
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


@dataclass(frozen=True)
class Header:
    """A header, read as one of our columns."""

    text: str
    field: str
    rank: int = 0  # 0 for our own name or one that the source maps, higher for looser names
    unit: Unit | None = None
    doubt: str | None = None  # a part that may be a unit, and is not understood or contradicts the rest


class Vocabulary:
    """The headers that one table's file may have."""

    def __init__(self, table: Table, renamed: Mapping[str, str]) -> None:
        self.table = table
        self.fields = (*table.names, *_QUALIFIERS.get(table.name, _USUAL_QUALIFIERS), "date", "period")
        self._numbers = {column.name for column in table.columns if column.type == "number"} - set(DURATIONS)
        self._renamed = {folded(theirs): ours for ours, theirs in renamed.items()}
        self._names: dict[str, tuple[str, int]] = {}
        for field in self.fields:
            if field not in renamed and (table.name, field) not in _WITHOUT_ALIASES:
                for rank, tier in enumerate(_ALIASES.get(field, "").split("|"), start=1):
                    self._names.update(dict.fromkeys(tier.split(), (field, rank)))
        if table.name == "branches":
            self._names.update({"from": ("from_bus", 2), "to": ("to_bus", 2)})
        own = (field for field in self.fields if field not in (*renamed, "date", "period"))
        self._names.update({folded(field): (field, 0) for field in own})

    def read(self, text: str) -> Header | None:
        if len(text) > 200:
            return None
        notes = [note.strip() for note in _BRACKETS.findall(text) if note.strip()]
        if field := self._renamed.get(folded(text)):
            unit = unit_in(text) if field in self._numbers else None
            if field == "price" and unit and unit.measure == "energy":
                unit = Unit("price", 1 / unit.factor)
            return Header(text, field, 0, unit)
        header = self._by_name(text, _BRACKETS.sub(" ", text))
        for note in notes:
            header = header and self._with_note(header, note)
        return header

    def is_own_name(self, text: str) -> bool:
        header = self.read(text)
        return header is not None and header.rank == 0

    def _by_name(self, text: str, base: str) -> Header | None:
        key = folded(base.replace("/", " per "))
        for spelling in (folded(base), key):
            if spelling in self._names:
                field, rank = self._names[spelling]
                return Header(text, field, rank, unit_in(field) if rank == 0 and field in self._numbers else None)
        for cut in range(len(key) - 1, 0, -1):
            field, rank = self._names.get(key[:cut], ("", 0))
            if field in self._numbers and (unit := parse_unit(key[cut:], price=field == "price")):
                named = unit_in(field) if rank == 0 else None
                return Header(text, field, max(rank, 1), unit, doubt=key[cut:] if named not in (None, unit) else None)
        if (timed := read_time_header(text)).of_the_row and timed.telling and not timed.words & {"zone", "summer"}:
            return Header(text, timed.role or "start", 2)
        return None

    def _with_note(self, header: Header, note: str) -> Header:
        unit, doubt = header.unit, header.doubt
        if header.field in self._numbers and folded(note) not in ("optional", "required"):
            noted = parse_unit(note, price=header.field == "price")
            if noted is None or (unit and (unit.measure, unit.factor) != (noted.measure, noted.factor)):
                doubt = note
            unit = noted
        elif header.field in ("resolution", *DURATIONS) and folded(note) not in ("min", "mins", "minutes"):
            known = folded(note) == "optional" or unit_of_duration(note) not in (None, "min")
            doubt = None if header.field in DURATIONS and known else note
        return Header(header.text, header.field, header.rank, unit, doubt)

    def score(self, cells: Sequence[object]) -> tuple[int, int]:
        """How much a row looks like the header: the columns that it names, then its width."""
        texts = [cell.strip() for cell in cells if isinstance(cell, str) and cell.strip()]
        if any(map(has_date, texts[:50])):
            return 0, 0
        return len({header.field for header in map(self.read, texts) if header}), len(texts)
