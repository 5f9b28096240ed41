"""Warnings of meter readings that are valid, and probably not what was meant. Frames are as in `market_rules`."""

from collections.abc import Sequence

import pandas as pd

from flexclear.data_lake.messages.orders import Order

_DOUBTFUL = "doubtful_reading"


def note_doubtful(readings: pd.DataFrame, orders: Sequence[Order], arrived: int) -> None:
    valid = readings[readings["reason"].isna()]

    def note(doubtful: pd.Series, text: str) -> None:
        readings.loc[doubtful.index[doubtful], ["note", "code"]] = text, _DOUBTFUL

    note(valid["end"] > arrived, "its time had not passed when it arrived. Check its date and its time zone.")
    differing = valid.groupby(["resource", "start"])["metered_mw"].transform("nunique") > 1
    note(differing, "another row has a different reading for this resource and time. Send the right one again.")
    ordered = {line.resource for order in orders for line in order.lines}
    by_letters = {name.casefold(): name for name in ordered}
    for name in set(valid["resource"]) - ordered:
        if meant := by_letters.get(name.casefold()):
            note(valid["resource"] == name, f'it does not count for the resource "{meant}". Spell it as in the order.')
