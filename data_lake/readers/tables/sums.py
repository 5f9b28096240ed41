"""Series of different resolutions: their sum, and the choice between those that overlap."""

import numpy as np
import pandas as pd

from flexclear.data_lake import limits
from flexclear.data_lake.decoding.messages import beyond_limit, refusal
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.microseconds import MINUTE_US
from flexclear.data_lake.readers.tables.convert import to_timestamps
from flexclear.data_lake.readers.tables.resample import repeat_rows, to_ticks
from flexclear.data_lake.readers.times.steps import SERIES_KEYS

ROW_KEYS = ["start", "end", "issued_at", *SERIES_KEYS]
_SLOT = ["start", "end", *SERIES_KEYS]


def add_up(frames: list[pd.DataFrame], name: str) -> pd.DataFrame:
    """Series of one kind, such as onshore and offshore wind, become one. A sum with a part missing is a fault."""
    if len(frames) == 1:
        return frames[0].reset_index(drop=True)
    rows = pd.concat([frame.assign(part=index) for index, frame in enumerate(frames)], ignore_index=True)
    rows["parts"] = rows.groupby(SERIES_KEYS, dropna=False)["part"].transform("nunique")
    usable = rows["fault"].isna() & rows["p_mw"].notna()
    sound = _as_known(_cut_alike(rows[usable], name).drop_duplicates([*ROW_KEYS, "part", "p_mw"]), name)
    groups = sound.groupby(ROW_KEYS, dropna=False, sort=False)
    whole = (groups["part"].transform("size") == sound["parts"]) & (
        groups["part"].transform("nunique") == sound["parts"]
    )
    sums = sound.assign(
        p_mw=groups["p_mw"].transform("sum").where(whole),
        q_mvar=groups["q_mvar"].transform("sum").where(sound["q_mvar"].notna()),
        fault=np.where(whole, None, "The series to be added do not each have one value for this interval."),  # type: ignore[call-overload]
    )[groups.cumcount() == 0]
    unsound = rows[~usable]
    return pd.concat([sums, unsound] if len(unsound) else [sums]).drop(columns=["part", "parts"]).reset_index(drop=True)


def _cut_alike(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """Each row is cut wherever another of its series starts or ends. Its power holds for each piece."""
    timed = rows["start"].notna() & rows["end"].notna()
    pieces = [rows[~timed]] if not timed.all() else []
    for _, own in rows[timed].groupby(SERIES_KEYS, dropna=False, sort=False):
        start, end = to_ticks(own["start"]), to_ticks(own["end"])
        cuts = np.union1d(start, end)
        first, counts = cuts.searchsorted(start), cuts.searchsorted(end) - cuts.searchsorted(start)
        cut, number = repeat_rows(own, counts, name)
        at = np.repeat(first, counts) + number
        pieces.append(cut.assign(start=to_timestamps(cuts[at]), end=to_timestamps(cuts[at + 1])))
    return pd.concat(pieces, ignore_index=True) if pieces else rows


def _as_known(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """Parts that are issued apart are added as they stood at each issue, once all of them are known."""
    if rows["issued_at"].nunique(dropna=False) < 2:
        return rows
    rows = rows.assign(slot=rows.groupby(_SLOT, dropna=False, sort=False).ngroup(), issued=to_ticks(rows["issued_at"]))
    complete = rows.groupby(["slot", "part"])["issued"].min().groupby("slot").max()
    versions = rows.loc[rows["issued"] >= rows["slot"].map(complete), ["slot", "issued"]].drop_duplicates()
    if (versions["slot"].value_counts() * rows["slot"].value_counts()).sum() > 4 * limits.MAX_ROWS:
        raise beyond_limit(4 * limits.MAX_ROWS, "versions of intervals to add up", name)
    known = rows.merge(versions.rename(columns={"issued": "version"}), on="slot")
    known = known[known["issued"] <= known["version"]]
    newest = known.groupby(["slot", "version", "part"])["issued"].transform("max")
    known = known[known["issued"] == newest].reset_index(drop=True)
    issued_at = to_timestamps(known["version"].to_numpy())
    return known.assign(issued_at=issued_at).drop(columns=["slot", "issued", "version"])


def choose_resolution(
    frame: pd.DataFrame, minutes: int | None, name: str, warnings: list[Problem], *, stated: bool
) -> pd.DataFrame:
    """Where a series is given twice, at two resolutions, the source says which. `stated`: the file names them."""
    usable = frame["fault"].isna() & frame["p_mw"].notna() & frame["start"].notna() & frame["end"].notna()
    lengths = (to_ticks(frame["end"]) - to_ticks(frame["start"]))[usable.to_numpy()] / MINUTE_US
    if not len(lengths) or lengths.min() == lengths.max() or not _overlap(rows := frame[usable]):
        return frame
    pieces = _cut_alike(rows.assign(minutes=lengths, place=rows.index), name)
    slots = pieces.assign(chosen=pieces["minutes"] == minutes).groupby(ROW_KEYS, dropna=False, sort=False)
    displaced = slots["chosen"].transform("any") & (pieces["minutes"] != minutes)
    differing = (slots["minutes"].transform("nunique") > 1) & (slots["p_mw"].transform("nunique") > 1)
    if len(undecided := pieces[differing & ~slots["chosen"].transform("any")]):
        found = sorted(set(undecided["minutes"]))
        message = (
            f"rows of {' and of '.join(f'{one:g}' for one in found[:5])} minutes overlap here, and differ. "
            f"Choose in the source, as in resolution_minutes = {found[0]:g}."
        )
        if stated:
            raise refusal(message, name, undecided["row"].iloc[0], "series")
        warnings.append(Problem(message, name, int(undecided["row"].iloc[0]), "series", "warning"))
    touched = pieces.loc[displaced, "place"].unique()
    rest = pieces.loc[pieces["place"].isin(touched) & ~displaced, frame.columns]
    kept = frame.drop(index=touched)
    return pd.concat([kept, rest], ignore_index=True) if len(rest) else kept


def _overlap(rows: pd.DataFrame) -> bool:
    ordered = rows.sort_values("start")
    before = ordered.groupby(["issued_at", *SERIES_KEYS], dropna=False, sort=False)["end"].shift()
    return bool((before > ordered["start"]).any())
