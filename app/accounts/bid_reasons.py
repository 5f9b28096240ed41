"""Why a valid bid was bought or left, in sentences, from its row of `bid_outcomes`.

Every sentence rests on a stored figure. Where the figures give no reason, the last sentence says so.
"""

from collections.abc import Iterator, Sequence

from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.tolerances import ROOM_MWH
from flexclear.models.tolerances import EXPLAINED_MW, HALF_A_CENT, USED_UP_MW, USED_UP_SHARE
from flexclear.terminal.limit_words import bus_label


def figure(value: float) -> str:
    return f"{round(value, 5 if abs(value) < 0.1 else 3) + 0.0:,f}".rstrip("0").rstrip(".")


def bought_mw(bid: Row) -> float:
    return float(bid["tso_mw"] + bid["dso_mw"])


def _reaches(bid: Row, mw: float) -> bool:
    return bought_mw(bid) >= mw - min(USED_UP_MW, USED_UP_SHARE * mw)


def verdict(bid: Row) -> str:
    if bought_mw(bid) <= EXPLAINED_MW:
        return "not taken"
    return "taken in full" if _reaches(bid, bid["offered_mw"]) else "taken in part"


def reasons(bid: Row, others: Sequence[Row]) -> list[str]:
    """`bid` also has design, status, alone and anticipated_share; its resource's `level`, if it has one; and the times
    `room_ends_at` and `makes_room_at`, as they are shown. `others` are the rest of its network's bids.
    """
    said = []
    if bid["quantity_mw"] < bid["offered_mw"] - EXPLAINED_MW:
        cut = f"Trimmed from {figure(bid['offered_mw'])} MW to {figure(bid['quantity_mw'])} MW"
        said.append(f"{cut}: {bid['trim_reason'].rstrip('.')}." if bid["trim_reason"] else f"{cut}.")
    if bid["quantity_mw"] <= EXPLAINED_MW:
        return said
    said += _why_bought(bid)
    if not _reaches(bid, bid["quantity_mw"]):
        said += list(_why_left(bid, others)) or [_cannot_tell(bid)]
    said += _transmission_limits(bid)
    if bid["status"] == "time_limit":
        said.append("No optimum was proven, so a better clearing may have treated this bid otherwise.")
    return said


def _buyer(bid: Row) -> str:
    return "the single buyer" if bid["design"].single_buyer else "the TSO"


def _has_dso(bid: Row) -> bool:
    return bool(bid["network"] != "transmission" and not bid["design"].single_buyer)


def _transmission_limits(bid: Row) -> Iterator[str]:
    if bid["tso_relieves"]:
        yield f"It is worth more to {_buyer(bid)} because it eases a transmission limit: {bid['tso_relieves']}."
    if bid["tso_held_by"]:
        yield f"It is worth less to {_buyer(bid)} because it presses on a transmission limit: {bid['tso_held_by']}."


def _why_bought(bid: Row) -> Iterator[str]:
    for_later = bid["makes_room_for"]
    if bid["dso_mw"] > EXPLAINED_MW and for_later and not bid["relieves"]:
        yield f"The DSO bought {figure(bid['dso_mw'])} MW."
    elif bid["dso_mw"] > EXPLAINED_MW:
        purpose = f"to keep within {bid['relieves']}" if bid["relieves"] else "to keep its feeder within limits"
        yield f"The DSO bought {figure(bid['dso_mw'])} MW {purpose}."
    if bid["tso_mw"] > EXPLAINED_MW:
        bought = f"{_buyer(bid)[0].upper()}{_buyer(bid)[1:]} bought {figure(bid['tso_mw'])} MW"
        if bid["tso_value"] >= bid["price"] - HALF_A_CENT:
            yield f"{bought}, worth {figure(bid['tso_value'])} per MWh to it at the margin."
        elif for_later:
            yield f"{bought}."
        elif bid["design"].guesses_dso:
            yield f"{bought}, on a plan made before the DSO's purchases were known."
        else:
            yield f"{bought} as part of its cheapest plan, although the last MW alone is worth less than the bid."
    if for_later and bought_mw(bid) > EXPLAINED_MW:
        other = "turn_up" if bid["direction"] == "turn_down" else "turn_down"
        plan = f'the plan uses all the {other} of resource "{bid["resource"]}" by {bid["makes_room_at"]}'
        yield f"It makes room for a later interval: {plan}."


def _why_left(bid: Row, others: Sequence[Row]) -> Iterator[str]:
    price, bought = bid["price"], bought_mw(bid)
    direct, to_tso, to_dso = bid["direct_value"], bid["tso_value"], bid["dso_value"]
    best = max(direct, to_tso, to_dso if _has_dso(bid) and bid["relieves"] else to_tso)

    if _has_dso(bid) and not _reaches(bid, bid["dso_alone_mw"]):
        yield _displaced_by_tso(bid, others)
    if bid["room_ends"] == 0:
        yield _out_of_room(bid)
        return
    if best < price - HALF_A_CENT:
        yield _too_dear(bid, bought)
        return

    if blocked := bool(bid["room_ends"]):
        yield _out_of_room(bid)
    if bid["opposed"]:
        blocked = True
        yield f"Bus {bus_label(bid)} was turned the other way, and no bus turns up and down in one interval."
    at_most = bid["deliverable_limit"] and _reaches(bid, bid["deliverable_mw"])
    if limit := (bid["deliverable_limit"] if at_most else bid["held_by"]):
        blocked = True
        most = f" The feeder can take {figure(bid['deliverable_mw'])} MW of it at most." if at_most else ""
        yield f"Held back by a limit: more of it would pass {limit} in {bid['network']}.{most}"
    for sentence in _shape(bid, others, best):
        blocked = True
        yield sentence
    if blocked:
        return

    if bid["design"].guesses_dso and direct > price + HALF_A_CENT:
        yield _planned_without(bid)
        return
    if _has_dso(bid) and direct > price + HALF_A_CENT and to_tso < price - HALF_A_CENT:
        reaction = "the DSO would just buy less" if bid["relieves"] else "the DSO would change its own purchases"
        yield (
            f"Displaced by the DSO: by itself, more is worth {figure(direct)} per MWh to the TSO. "
            f"But {reaction}, which leaves it worth {figure(to_tso)}."
        )
    if abs(to_tso - price) <= HALF_A_CENT or (bid["tso_mw"] > EXPLAINED_MW and abs(direct - price) <= HALF_A_CENT):
        yield _marginal(bid, _buyer(bid), bid["tso_mw"])
    elif _has_dso(bid) and bid["relieves"] and abs(to_dso - price) <= HALF_A_CENT and to_tso < price:
        yield _marginal(bid, "the DSO", bid["dso_mw"])


def _out_of_room(bid: Row) -> str:
    resource, direction = f'resource "{bid["resource"]}"', bid["direction"]
    left_mwh = bid["level"][f"{direction}_mwh"]
    left = f"{resource} has {figure(left_mwh) + ' MWh of' if left_mwh > ROOM_MWH else 'no'} {direction} left"
    if bid["room_ends"]:
        return f"Held back for a later interval: {left}, and the plan uses all of it by {bid['room_ends_at']}."
    # As where the DSO has put that energy in, or the count starts again inside the interval.
    return f"Held back by its energy limit: {left}{', which cannot be counted on here' * (left_mwh > ROOM_MWH)}."


def _planned_without(bid: Row) -> str:
    """The exogenous TSO does not see the DSO's reaction, so the values after it are not its reasons."""
    share = bid["anticipated_share"]
    if share and bid["tso_mw"] >= (1 - share) * bid["quantity_mw"] - USED_UP_MW:
        return f"Displaced by the DSO: the TSO expected it to take {figure(100 * share)}% of the bid, and left that."
    return (
        f"At the final price it is worth {figure(bid['direct_value'])} per MWh to the TSO. But this TSO chose its bids "
        "before the DSO acted, at prices that are not stored, so the results cannot tell why it took no more."
    )


def _marginal(bid: Row, buyer: str, mw: float) -> str:
    if mw > EXPLAINED_MW:
        return f"It is the marginal bid: {buyer} needed no more at {figure(bid['price'])} per MWh."
    return f"It ties with the price of {figure(bid['price'])} per MWh, and {buyer} met its need from other offers."


def _too_dear(bid: Row, bought: float) -> str:
    subject = "The rest is dearer" if bought > EXPLAINED_MW else "Dearer"
    text, worth = f"{subject} than the price at its bus: it asks {figure(bid['price'])} per MWh", []
    if not (bid["alone"] and _has_dso(bid)):
        worth.append(f"{figure(max(bid['direct_value'], bid['tso_value']))} to {_buyer(bid)}")
    if needed := _has_dso(bid) and bid["dso_value"] > HALF_A_CENT:
        worth.append(f"{figure(bid['dso_value'])} to the DSO")
    text += f", and {bid['direction']} there is worth {' and '.join(worth)}." if worth else "."
    if needed or not _has_dso(bid):
        return text
    return f"{text} The DSO has no need of {'more' if bid['dso_mw'] > EXPLAINED_MW else 'it'}."


def _displaced_by_tso(bid: Row, others: Sequence[Row]) -> str:
    taken = sum(other["tso_mw"] for other in others)
    instead = f" The TSO's purchase of {figure(taken)} MW from other bids in {bid['network']} changed its need."
    return (
        f"Displaced by the TSO: alone, the DSO would have bought {figure(bid['dso_alone_mw'])} MW."
        f"{instead if taken > EXPLAINED_MW else ''}"
    )


def _shape(bid: Row, others: Sequence[Row], worth: float) -> Iterator[str]:
    """For a bid that is in the money. A group is one provider's."""

    def group(kind: str) -> list[Row]:
        name = bid[f"{kind}_group"]
        return [one for one in others if name and (one["provider"], one[f"{kind}_group"]) == (bid["provider"], name)]

    def names(bids: Sequence[Row]) -> str:
        return ", ".join(f'"{one["bid_id"]}"' for one in bids)

    lead = f"It is in the money (worth {figure(worth)} per MWh), but left for its shape:"
    rivals = [one for one in group("exclusive") if bought_mw(one) > EXPLAINED_MW]
    cheaper = [
        one for one in group("multipart") if one["price"] < bid["price"] and not _reaches(one, one["quantity_mw"])
    ]
    if rivals:
        yield f'{lead} one bid of exclusive group "{bid["exclusive_group"]}" can be taken, and {names(rivals)} was.'
    elif cheaper:
        yield f'{lead} in multipart group "{bid["multipart_group"]}", {names(cheaper)} must first be taken in full.'
    elif partners := group("inclusive"):
        yield (
            f'{lead} inclusive group "{bid["inclusive_group"]}" is taken together, '
            f"and more of it along with {names(partners)} did not pay or did not fit."
        )
    elif bid["min_quantity_mw"] and bought_mw(bid) <= EXPLAINED_MW:
        whole = bid["min_quantity_mw"] >= bid["quantity_mw"] - EXPLAINED_MW
        rule = "it is indivisible" if whole else "it has a minimum quantity"
        yield f"{lead} {rule}, and {figure(bid['min_quantity_mw'])} MW at once did not pay or did not fit."


def _cannot_tell(bid: Row) -> str:
    return (
        f"The stored results cannot tell why no more was taken: it asks {figure(bid['price'])} per MWh, "
        f"and is worth {figure(bid['tso_value'])} to {_buyer(bid)}. "
        "A price holds only at the margin, so a larger change may not have paid."
    )
