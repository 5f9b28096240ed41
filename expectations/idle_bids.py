"""Valid rows of bids that do less than they say: contradicted, overtaken, or withdrawing too little or no offer."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from flexclear.data_lake.microseconds import FOREVER, LONG_AGO
from flexclear.data_lake.schemas.bids import BidKey
from flexclear.data_lake.schemas.input_tables import OUTSIDE_VALIDITY, UNAVAILABLE
from flexclear.data_lake.store.snapshot import Snapshot, records
from flexclear.expectations.conflicts import conflicts, cut_to

UNMATCHED_WITHDRAWAL = "unmatched_withdrawal"
SUPERSEDED = "superseded"
_KEY = list(BidKey._fields)


def idle_bids(bids: pd.DataFrame, step: int) -> pd.DataFrame:
    """Each with a `reason` and a `code`. `bids` is as a Snapshot gives it, and `step` the interval in microseconds."""
    bids = bids[(bids["start"] > LONG_AGO) & (bids["end"] < FOREVER)]
    found = [conflicts("bids", bids, step), _unmatched_withdrawals(bids), superseded(bids)]
    return pd.concat([one for one in found if len(one)] or found[:1], ignore_index=True)


def reach_of_withdrawals(inputs: Snapshot, start: int, end: int) -> tuple[int, int]:
    """A span widened to hold its withdrawals whole, since a bid in any part of one is a match."""
    while True:
        rows = inputs.rows("bids", start, end)
        rows = rows[rows["quantity_mw"] == 0]
        wider = int(rows["start"].to_numpy().min(initial=start)), int(rows["end"].to_numpy().max(initial=end))
        if wider == (start, end):
            return wider
        start, end = wider


def _unmatched_withdrawals(bids: pd.DataFrame) -> pd.DataFrame:
    withdraws = (bids["reason"].isna() & (bids["quantity_mw"] == 0)).to_numpy()
    positions, reasons = [], []
    for at, row, offers in _with_others(bids, withdraws, ~withdraws):
        if any(_is_not_newer(offer, row) for offer in offers):
            continue
        reason = f"it is {row.withdrawn_as or 'of 0 MW'}, so it is not an offer."
        if offers:
            date = "createdDateTime" if row.document_created_at and offers[0].document_created_at else "issued_at"
            reason += f" It withdraws nothing, since the offer in {offers[0].file} is newer. Give it a later {date}."
        elif row.withdrawn_as != OUTSIDE_VALIDITY:
            reason += " It withdraws nothing, since no offer has its provider, bid_id and time. Check these."
        positions.append(at)
        reasons.append(reason)
    return bids.iloc[positions].assign(reason=reasons, code=UNMATCHED_WITHDRAWAL)


def _is_not_newer(offer: Any, withdrawal: Any) -> bool:
    if offer.document_created_at and withdrawal.document_created_at:
        return bool(offer.document_created_at <= withdrawal.document_created_at)
    return bool(offer.issued_at <= withdrawal.issued_at)


def superseded(bids: pd.DataFrame) -> pd.DataFrame:
    """Rows of a document that came after a newer one."""
    dated = bids[bids["reason"].isna() & bids["document_created_at"].notna()]
    dated = dated.sort_values(["issued_at", "document_created_at"])
    overtaken = dated["document_created_at"] < dated.groupby(_KEY)["document_created_at"].cummax()
    found = []
    for at, row, others in _with_others(dated, overtaken.to_numpy(), np.ones(len(dated), bool)):
        newer = (one for one in others if one.document_created_at > row.document_created_at)
        if other := next((one for one in newer if one.issued_at < row.issued_at), None):
            reason = f"{other.file} has a later createdDateTime, and stands. Give each new document a later one."
            found.append((at, max(row.start, other.start), min(row.end, other.end), reason))
    return cut_to(dated, found, SUPERSEDED)


def stopping_short(bids: pd.DataFrame, step: int) -> dict[int, str]:
    """By position, a warning for each row that seems meant for a whole bid, and leaves its later part on offer.

    That is the cancellation of just its first interval, as by a row with no end, or a new document's last row.
    """
    valid = bids["reason"].isna()
    cancels = (bids["quantity_mw"] == 0) & (bids["end"] - bids["start"] == step)
    last = bids["end"] == bids.groupby([*_KEY, "file", cancels])["end"].transform("max")
    dated = bids["document_created_at"].notna()
    outage = dated & (bids["withdrawn_as"] == UNAVAILABLE)  # which is meant for its own time alone
    chosen = (valid & last & (cancels | dated) & ~outage).to_numpy()
    reaching = bids.assign(end=bids["end"] + chosen)  # so that what follows such a row overlaps it
    found = {}
    for at, row, others in _with_others(reaching, chosen, valid.to_numpy()):
        after = [one for one in others if one.end > row.end]
        if not after or not all(one.quantity_mw > 0 and _is_not_newer(one, row) for one in after):
            continue
        if row.document_created_at:
            if {one.file for one in after} & {one.file for one in others if one.start < row.end - 1}:
                found[at] = "an earlier document's bid still stands after this one's end. To end it, cancel it there."
        elif any(one.file == row.file and one.start > row.start for one in after):
            continue  # the rest is offered anew
        elif any(one.start == row.start for one in after):
            found[at] = "it withdraws only the first interval of a longer bid. To withdraw all, give the bid's end."
    return found


def _with_others(bids: pd.DataFrame, chosen: np.ndarray, others: np.ndarray) -> Iterator[tuple[int, Any, list[Any]]]:
    """Each chosen row's position and cells, with those of `others` that are of its bid and overlap it in time."""
    if not chosen.any():
        return
    start, end = bids["start"].to_numpy(), bids["end"].to_numpy()
    listed = records(bids[["start", "end", "issued_at", "document_created_at", "withdrawn_as", "quantity_mw", "file"]])
    for own in bids.groupby(_KEY).indices.values():
        if chosen[own].any():
            candidates = own[others[own]]
            candidates = candidates[np.argsort(start[candidates])]
            starts, reach = start[candidates], np.maximum.accumulate(end[candidates])
            for at in own[chosen[own]]:
                near = candidates[reach.searchsorted(start[at], "right") : starts.searchsorted(end[at])]
                yield at, listed[at], [listed[other] for other in near[end[near] > start[at]]]
