"""What each activation did to the grid, as far as meters and refusals tell."""

import json
from collections import defaultdict
from collections.abc import Sequence
from math import fsum

from flexclear.data_lake.schemas.table import Row


def findings(assessment: Row | None) -> list[Row]:
    """Those of its deliveries that say more than the orders did."""
    rows = assessment["deliveries"] if assessment else []
    return [row for row in rows if row["delivered_mw"] is not None or row["refused_mw"]]


def delivered_mw(activations: Sequence[Row], deliveries: Sequence[Row]) -> list[float]:
    """For each activation, in its own direction. What a meter differs from its orders by is shared out by size."""
    found = [row["mw"] for row in activations]
    by_resource = defaultdict(list)
    for delivery in deliveries:
        by_resource[delivery["provider"], delivery["resource"]].append(delivery)
    for (provider, _), own in by_resource.items():
        bids, refused = ({one for row in own for one in json.loads(row[key])} for key in ("bid_ids", "refused_bid_ids"))
        orders = {
            at: row for at, row in enumerate(activations) if row["provider"] == provider and row["bid_id"] in bids
        }
        for at in orders:
            found[at] *= orders[at]["bid_id"] not in refused
        if own[0]["delivered_mw"] is None:
            continue
        signs = {at: 1 if row["direction"] == "turn_up" else -1 for at, row in orders.items()}
        rise_mw = own[0]["metered_mw"] - own[0]["baseline_mw"] - fsum(signs[at] * found[at] for at in orders)
        bearers = [at for at in orders if found[at]] or list(orders)
        total_mw = fsum(orders[at]["mw"] for at in bearers)
        for at in bearers:
            found[at] += signs[at] * rise_mw * orders[at]["mw"] / total_mw
    return found
