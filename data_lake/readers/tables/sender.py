"""A file that came through a provider's folder speaks for that provider alone, and from when it arrived."""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from flexclear.data_lake.decoding.messages import quoted
from flexclear.data_lake.limits import PARTY_CODE_CHARACTERS
from flexclear.data_lake.microseconds import micros
from flexclear.data_lake.readers.tables.convert import to_timestamps

# An EIC, a GS1 number or a national one.
_PARTY_CODE = re.compile(r"\d\d[A-Z][A-Z0-9-]{13}|\d{5,16}")


@dataclass(frozen=True)
class Sender:
    name: str
    arrived_at: datetime
    code: str | None = None  # what market documents call it
    others: frozenset[str] = frozenset()  # the other providers' names and codes

    def is_called(self, party: str, *, in_document: bool) -> bool:
        """Documents name a party by a code. While we know none for the sender, any that is nobody else's is its own."""
        if party.casefold() in (self.name.casefold(), (self.code or self.name).casefold()):
            return True
        if in_document and party == self.name[:PARTY_CODE_CHARACTERS].strip():  # as our own documents call it
            return True
        code_is_known = self.code or _PARTY_CODE.fullmatch(self.name)
        is_free = party.casefold() not in map(str.casefold, self.others)
        return in_document and not code_is_known and is_free and bool(_PARTY_CODE.fullmatch(party))


def as_sent_by(frame: pd.DataFrame, sender: Sender, *, in_document: bool) -> pd.DataFrame:
    """A row that names another is left with no provider, so that it is no version of anybody's bid."""
    parties = frame["provider"].dropna().unique()
    foreign = frame["provider"].isin([one for one in parties if not sender.is_called(one, in_document=in_document)])
    # The other's name is not repeated: this goes into the sender's receipt.
    reason = f"It names another provider. Only rows of {quoted(sender.name)} are taken from this folder."
    arrival = to_timestamps(np.full(len(frame), micros(sender.arrived_at))).set_axis(frame.index)
    frame = frame.assign(
        provider=pd.Series(np.where(foreign, np.array(None), sender.name), frame.index, object),
        fault=frame["fault"].mask(foreign, reason),
        issued_at=arrival,
    )
    if "document_created_at" in frame:  # with a date in the future, it could never be replaced
        frame["document_created_at"] = frame["document_created_at"].mask(frame["document_created_at"] > arrival)
    return frame
