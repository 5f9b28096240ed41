"""A row of the bids table as a typed object. The models' `Bid` is what one interval makes of it."""

from dataclasses import dataclass, fields
from datetime import datetime
from typing import Literal, NamedTuple

import pandas as pd


class BidKey(NamedTuple):
    """Which bid a row is a version of. In one interval, at most one version of a bid stands."""

    provider: str
    bid_id: str


@dataclass(frozen=True, slots=True)
class StoredBid:
    """One version of a bid, valid or not. The bids table describes the fields, and an empty cell is None."""

    key: BidKey
    issued_at: int  # in microseconds; LONG_AGO if it was always known
    network: str | None
    bus: int | None
    kind: str | None
    direction: str | None
    quantity_mw: float | None
    price: float | None
    min_quantity_mw: float  # 0 if it has none, and all of its quantity if it is indivisible
    exclusive_group: str | None
    inclusive_group: str | None
    multipart_group: str | None
    resource: str | None
    available_if_activated: str | None
    available_if_not_activated: str | None
    unavailable_if_activated: str | None
    unavailable_if_not_activated: str | None
    max_duration_minutes: float | None
    resting_minutes: float | None
    technical_link: str | None
    withdrawn_as: str | None
    document_created_at: datetime | None
    file: str
    row: int | None
    reason: str | None  # why it was rejected as it was taken in

    @property
    def provider(self) -> str:
        return self.key.provider

    @property
    def bid_id(self) -> str:
        return self.key.bid_id

    @property
    def resource_name(self) -> str:
        return self.resource or self.key.bid_id


class Offer(StoredBid):
    """A stored bid that is valid and is no withdrawal, so that none of these is empty."""

    __slots__ = ()

    network: str
    bus: int
    kind: str
    direction: Literal["turn_up", "turn_down"]
    quantity_mw: float
    price: float


def stored_bids(rows: pd.DataFrame) -> list[StoredBid]:
    """`rows` is as a Snapshot gives it, and each has a provider and a bid_id."""
    keys = map(BidKey, rows["provider"].tolist(), rows["bid_id"].tolist())
    columns = (_cells(rows[field.name]) for field in fields(StoredBid)[1:])
    offered = rows["reason"].isna().to_numpy() & (rows["quantity_mw"].to_numpy() > 0)
    return [
        (Offer if is_offer else StoredBid)(*cells)
        for is_offer, cells in zip(offered.tolist(), zip(keys, *columns, strict=True), strict=True)
    ]


def _cells(column: pd.Series) -> list[object]:
    """As plain Python values: the repr of a NumPy number would change a window's fingerprint."""
    cells = column.to_numpy(object, copy=True)
    cells[pd.isna(column.array)] = 0.0 if column.name == "min_quantity_mw" else None
    return cells.tolist()
