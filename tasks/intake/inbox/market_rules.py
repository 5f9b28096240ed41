"""What a provider's rows must satisfy beyond their suite: their gate, and what it has sent or been sent before.

Frames are as a Snapshot gives them, with a further column `note` for a warning.
"""

from collections import defaultdict
from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from flexclear.data_lake import limits
from flexclear.data_lake.config.settings import ProviderSettings, Settings
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.messages.orders import Order, answered
from flexclear.data_lake.messages.receipts import LATE
from flexclear.data_lake.microseconds import FOREVER, LONG_AGO, MINUTE_US, instant
from flexclear.data_lake.schemas.bids import Offer, StoredBid, stored_bids
from flexclear.data_lake.schemas.input_tables import GROUP_COLUMNS
from flexclear.data_lake.store.snapshot import records
from flexclear.data_lake.times import show_time
from flexclear.expectations.conflicts import conflicts
from flexclear.expectations.idle_bids import SUPERSEDED, UNMATCHED_WITHDRAWAL, stopping_short
from flexclear.expectations.offers import admit

# Such a row is stored, and its receipt says that it is not accepted.
WITHOUT_EFFECT = (UNMATCHED_WITHDRAWAL, SUPERSEDED)
_PLACE = ["provider", "bid_id", "start", "end"]


def reject_contradictions(bids: pd.DataFrame, settings: Settings) -> None:
    timed = bids[bids["reason"].isna()].assign(position=lambda rows: rows.index)
    if timed.duplicated("bid_id").any():
        found = conflicts("bids", timed, settings.interval_minutes * MINUTE_US)
        reason = "another row of the file has the same bid_id and interval, but differs. Send one of them."
        bids.loc[found["position"].unique(), ["reason", "code"]] = reason, "conflict"


def reject_late(bids: pd.DataFrame, arrived: int, settings: Settings) -> None:
    """A bid for several intervals counts in those whose gates were still open."""
    step, gate = settings.interval_minutes * MINUTE_US, settings.gate_closure_minutes * MINUTE_US
    first_open = -(-(arrived + gate) // step) * step
    missed = bids["reason"].isna() & (bids["start"] < first_open)
    if not missed.any():
        return
    zone = settings.timezone
    when = instant(arrived).astimezone(ZoneInfo(zone)).isoformat(timespec="seconds").replace("+00:00", "Z")
    late = missed & (bids["end"] <= first_open)
    texts = {
        end: f"it arrived at {when}, after its gate had closed at {show_time(instant(end - step - gate), zone)}. "
        "What was sent before the gate stands."
        for end in bids.loc[late, "end"].unique().tolist()
    }
    bids.loc[late, "reason"], bids.loc[late, "code"] = bids.loc[late, "end"].map(texts), LATE
    bids.loc[missed & ~late, "note"] = (
        f"it counts only from {show_time(instant(first_open), zone)}: it arrived at {when}, after the earlier gates."
    )


def reject_unusable(bids: pd.DataFrame, settings: Settings, provider: ProviderSettings) -> None:
    """Offers that could never be ordered, or never should be."""
    minutes, longest = settings.interval_minutes, limits.XML_ID_CHARACTERS

    def reject(unusable: pd.Series, reason: str, code: str) -> None:
        bids.loc[unusable & bids["reason"].isna() & (bids["quantity_mw"] > 0), ["reason", "code"]] = reason, code

    too_short = bids["max_duration_minutes"].between(0, minutes, inclusive="neither")
    reject(too_short, f"its maximum duration is less than the market's interval of {minutes} minutes.", "max_duration")
    floor = -settings.value_of_lost_load
    reason = f"its price must be above {floor:g}, or others' load could be shed to take it. Check its sign and unit."
    reject(bids["price"] <= floor, reason, "price_floor")
    for column in ("bid_id", "resource") if provider.format == "iec62325" else ():
        reason = f"its {column} has more than the {longest} characters that an order can hold. Shorten it."
        reject(bids[column].astype("string").str.len().fillna(0) > longest, reason, "long_id")


def note_broken_groups(bids: pd.DataFrame) -> None:
    """As far as this file shows them. The rows are accepted, since a later file may mend their group."""
    grouped = bids[bids[list(GROUP_COLUMNS)].notna().any(axis=1) & bids[["provider", "bid_id"]].notna().all(axis=1)]
    together: dict[tuple[int, int], dict[int, StoredBid]] = defaultdict(dict)
    for at, start, end, bid in zip(grouped.index, grouped["start"], grouped["end"], stored_bids(grouped), strict=True):
        together[start, end][at] = bid
    notes: dict[int, str] = {}
    for own in together.values():
        offers = [bid for bid in own.values() if isinstance(bid, Offer)]
        admission = admit(offers, [bid for bid in own.values() if bid.reason], (), lambda *_: np.inf)
        reasons = {rejection.offer.key: rejection.reason for rejection in admission.rejected}
        notes |= {at: reasons[bid.key] for at, bid in own.items() if isinstance(bid, Offer) and bid.key in reasons}
    bids.loc[list(notes), "note"] = [f"it cannot be bought until this is mended: {why}" for why in notes.values()]
    bids.loc[list(notes), "code"] = "broken_group"


def note_superseded(bids: pd.DataFrame, earlier: pd.DataFrame) -> None:
    """A document changes nothing that a later one has said, whenever it arrives."""
    dated = bids.loc[bids["reason"].isna() & bids["document_created_at"].notna(), [*_PLACE, "document_created_at"]]
    if dated.empty:
        return
    newer = earlier[earlier["reason"].isna() & (earlier["document_created_at"] > dated["document_created_at"].min())]
    pairs = dated.reset_index().merge(newer, on=["bid_id", "start", "end"], suffixes=("", "_held"))
    older = pairs.loc[pairs["document_created_at"] < pairs["document_created_at_held"], "index"].unique()
    note = "it changes nothing: you have sent this bid in a document with a later createdDateTime. Date this one later."
    bids.loc[older, ["note", "code"]] = note, SUPERSEDED


def note_unmatched(bids: pd.DataFrame, earlier: pd.DataFrame) -> None:
    """Such a withdrawal is stored all the same, since its bid may be in an older document that is still to come."""
    withdrawals = bids[bids["reason"].isna() & (bids["quantity_mw"] == 0)]
    offers = earlier[earlier["reason"].isna() & (earlier["quantity_mw"] > 0)]
    spans = defaultdict(list)
    for bid_id, start, end in offers[["bid_id", "start", "end"]].drop_duplicates().itertuples(index=False):
        spans[bid_id].append((start, end))
    held = {bid_id: np.array(own).T for bid_id, own in spans.items()}
    unmatched = [
        at
        for at, bid_id, start, end in withdrawals[["bid_id", "start", "end"]].itertuples()
        if bid_id not in held or not ((held[bid_id][0] < end) & (start < held[bid_id][1])).any()
    ]
    note = "it withdraws nothing: you have no bid with this bid_id in that interval. Check the id and the start."
    bids.loc[unmatched, ["note", "code"]] = note, UNMATCHED_WITHDRAWAL


def note_stopping_short(bids: pd.DataFrame, earlier: pd.DataFrame, settings: Settings) -> None:
    if earlier.empty:
        return
    together = pd.concat([bids.assign(file="")[earlier.columns], earlier])  # a file may be sent again under its name
    for at, note in stopping_short(together, settings.interval_minutes * MINUTE_US).items():
        if at < len(bids) and pd.isna(bids["note"].iloc[at]):
            bids.loc[bids.index[at], ["note", "code"]] = note, "stops_short"


def bid_limit(settings: Settings) -> int:
    """Of one provider in one interval. All of them together stay well within the market's own limit."""
    return min(limits.MAX_BIDS_OF_A_PROVIDER, limits.MAX_BIDS_PER_INTERVAL // (2 * len(settings.providers)))


def check_crowding(bids: pd.DataFrame, earlier: pd.DataFrame, settings: Settings) -> None:
    """Raises InputError if the file would bring an interval beyond the limit."""
    before, after = _most_at_once(earlier), _most_at_once(pd.concat([earlier[_PLACE], bids[_PLACE]]))
    if after > max(before, limit := bid_limit(settings)):
        raise InputError(f"you would have {after:,} bids in one interval, and the limit is {limit:,}. Aggregate them.")


def _most_at_once(bids: pd.DataFrame) -> int:
    spans = bids.loc[(bids["start"] > LONG_AGO) & (bids["start"] < bids["end"]) & (bids["end"] < FOREVER), _PLACE]
    spans = spans.dropna().sort_values(["bid_id", "start"], ignore_index=True)
    # The versions of one bid count once: each is cut to what those before it do not cover.
    covered = spans.groupby("bid_id")["end"].cummax().groupby(spans["bid_id"]).shift(fill_value=LONG_AGO)
    starts, ends = np.maximum(spans["start"], covered).to_numpy(), spans["end"].to_numpy()
    starts, ends = np.sort(starts[starts < ends]), np.sort(ends[starts < ends])
    return int((starts.searchsorted(starts, "right") - ends.searchsorted(starts, "right")).max(initial=0))


def reject_unasked(responses: pd.DataFrame, orders: Sequence[Order], arrived: int) -> None:
    """`orders` are those that can still be answered."""
    valid = responses[responses["reason"].isna()]
    for at, one in zip(valid.index, records(valid), strict=True):
        found = answered(orders, one.provider, one.order_id, one.version, one.bid_id, instant(arrived))
        if isinstance(found, str):
            responses.loc[at, ["reason", "code"]] = found, "no_such_order"
