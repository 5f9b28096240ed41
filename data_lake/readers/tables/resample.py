"""Rows onto the market's intervals: a finer series is averaged, and a bid must fit them."""

import numpy as np
import pandas as pd

from flexclear.data_lake import limits
from flexclear.data_lake.decoding.messages import refusal
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.microseconds import MINUTE_US
from flexclear.data_lake.readers.tables.convert import to_timestamps
from flexclear.data_lake.readers.times.steps import SERIES_KEYS
from flexclear.data_lake.readers.times.to_utc import NO_TIME


def to_ticks(times: pd.Series) -> np.ndarray:
    return times.to_numpy(dtype="datetime64[us]").view(np.int64)


def _usable(frame: pd.DataFrame) -> np.ndarray:
    return (frame["fault"].isna() & frame["start"].notna() & frame["end"].notna()).to_numpy()


def _off_grid(frame: pd.DataFrame, step: int) -> np.ndarray:
    return _usable(frame) & ((to_ticks(frame["start"]) % step != 0) | (to_ticks(frame["end"]) % step != 0))


def repeat_rows(frame: pd.DataFrame, counts: np.ndarray, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Each row as often as its count, and each copy's number from 0."""
    if counts.sum() > limits.MAX_ROWS:
        message = f"the rows cover more than the limit of {limits.MAX_ROWS:,} intervals in all. Check this row's end."
        raise refusal(message, name, frame["row"].iloc[counts.argmax()], "limit")
    places = np.repeat(np.arange(len(frame)), counts)
    return frame.iloc[places].reset_index(drop=True), np.arange(len(places)) - (counts.cumsum() - counts)[places]


def fault_off_grid(frame: pd.DataFrame, interval_minutes: int) -> pd.DataFrame:
    """A bid cannot be averaged, so it must cover whole intervals. A withdrawal holds for each that it touches."""
    reason = f"It does not start and end on the market's {interval_minutes}-minute intervals. Offer whole intervals."
    off, step = _off_grid(frame, interval_minutes * MINUTE_US), f"{interval_minutes}min"
    widened = off & (frame["quantity_mw"] == 0).to_numpy()
    return frame.assign(
        start=frame["start"].mask(widened, frame["start"][widened].dt.floor(step)),
        end=frame["end"].mask(widened, frame["end"][widened].dt.ceil(step)),
        fault=frame["fault"].mask(off & ~widened, reason),
    )


def average_finer(frame: pd.DataFrame, interval_minutes: int, name: str, warnings: list[Problem]) -> pd.DataFrame:
    """Rows that cover part of an interval become its mean, weighted by time."""
    step = interval_minutes * MINUTE_US
    off = _off_grid(frame, step)
    if not off.any():
        return frame
    keep = ~off | frame["p_mw"].notna().to_numpy()  # an empty value is a gap
    frame, off = frame[keep].reset_index(drop=True), off[keep]
    if not off.any():
        return frame
    start, end = to_ticks(frame["start"]), to_ticks(frame["end"])
    # A 15-minute row at 10:07 is more likely a slip than a series of its own.
    length = np.where(off, end - start, 1)
    astray = (
        off & (length == step) & (frame.groupby(SERIES_KEYS, dropna=False)["row"].transform("size") == 1).to_numpy()
    )
    astray |= off & (start % np.minimum(length, 5 * MINUTE_US) != 0)
    reason = f"It does not start on one of the market's {interval_minutes}-minute intervals, or an even part of one."
    frame = frame.assign(fault=frame["fault"].mask(astray, reason))
    off &= ~astray
    if not off.any():
        return frame
    pieces, number = repeat_rows(frame[off], (end[off] - 1) // step - start[off] // step + 1, name)
    slot = (to_ticks(pieces["start"]) // step + number) * step
    pieces = pieces.assign(
        slot=slot,
        begin=np.maximum(to_ticks(pieces["start"]), slot),
        finish=np.minimum(to_ticks(pieces["end"]), slot + step),
        issued=to_ticks(pieces["issued_at"]),
        cell=lambda rows: rows.groupby([*SERIES_KEYS, "slot"], dropna=False, sort=False).ngroup(),
    )
    means = _means(_versions(pieces, name), step)
    partial = means[means["fault"].isna() & (means["covered"] < step)]
    if len(partial):
        message = f"{len(partial)} interval(s) are only partly covered by finer rows, and took the mean of those."
        warnings.append(Problem(message, name, int(partial["row"].iloc[0]), "partial_interval", "warning"))
    parts = [part for part in (frame[~off], means[frame.columns]) if len(part)]
    return pd.concat(parts).sort_values("row", kind="stable").reset_index(drop=True)


def _versions(pieces: pd.DataFrame, name: str) -> pd.DataFrame:
    """For each time at which a part of an interval was issued, the newest of every part known by then."""
    pieces = pieces.drop_duplicates(["cell", "issued", "begin", "finish", "p_mw", "q_mvar"])
    versions = pieces[["cell", "issued"]].drop_duplicates().rename(columns={"issued": "version"})
    if not versions["cell"].duplicated().any():
        return pieces.assign(version=pieces["issued"])
    if (versions["cell"].value_counts() * pieces["cell"].value_counts()).sum() > 4 * limits.MAX_ROWS:
        raise refusal("the file holds too many versions of its intervals to average. Split it.", name, code="limit")
    known = pieces.merge(versions, on="cell")
    known = known[known["issued"] <= known["version"]]
    return known[known["issued"] == known.groupby(["cell", "version", "begin"])["issued"].transform("max")]


def _means(pieces: pd.DataFrame, step: int) -> pd.DataFrame:
    pieces = pieces.sort_values(["cell", "version", "begin"]).reset_index(drop=True)
    first = np.flatnonzero(~pieces.duplicated(["cell", "version"]))
    begin, finish = pieces["begin"].to_numpy(), pieces["finish"].to_numpy()
    overlaps = begin < np.append(NO_TIME, finish[:-1])
    overlaps[first] = False
    clash = np.logical_or.reduceat(overlaps, first)
    covered = np.add.reduceat(finish - begin, first)
    means = pieces.iloc[first].reset_index(drop=True)
    for column in ("p_mw", "q_mvar"):
        mean = np.add.reduceat(pieces[column].to_numpy() * ((finish - begin) / MINUTE_US), first) / (
            covered / MINUTE_US
        )
        means[column] = np.where(clash, np.nan, mean)
    return means.assign(
        start=to_timestamps(means["slot"].to_numpy()),
        end=to_timestamps(means["slot"].to_numpy() + step),
        issued_at=to_timestamps(means["version"].to_numpy()),
        covered=covered,
        fault=means["fault"].mask(clash, "Rows of its series overlap in this interval and differ. Keep one of them."),
    )
