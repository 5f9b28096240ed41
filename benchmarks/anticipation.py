"""The learned shares' error on the weather example, against the best fixed share chosen with hindsight.

    python -m benchmarks.anticipation [--seed N] [--contested] [--look-ahead N]

Three weeks are cleared, and the last two are scored.
"""

import argparse
import tempfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd

import flexclear
from benchmarks.in_process import clear_span
from flexclear.examples.weather import weather
from flexclear.models.forecasting.dso_shares import PurchaseModel, Situation

UNSCORED_DAYS = 7
CONTESTED_PRICE = 0.76  # brings the store's bids to about what the TSO would pay for them in the evening


def cleared(folder: Path, seed: int, contested: bool, look_ahead: int) -> pd.DataFrame:
    draft = weather(seed)
    for name, content in draft.files.items():
        (folder / name).write_bytes(content)
    if contested:
        bids = pd.read_csv(folder / "bids.csv")
        bids["price"] *= np.where(bids["bid_id"] == "store", CONTESTED_PRICE, 1.0)
        bids.to_csv(folder / "bids.csv", index=False)
    clear_span(folder, draft.start, draft.end, "learned", look_ahead=look_ahead)
    rows = flexclear.open(folder).query("SELECT * FROM anticipation ORDER BY start")
    return rows.assign(day=(rows["start"] - draft.start).dt.days)


def scores(rows: pd.DataFrame) -> dict[str, float]:
    """For one direction, in MW."""
    seen, bought = rows[[field.name for field in fields(Situation)]].to_numpy(), rows["bought_mw"].to_numpy()
    unseen = (rows["day"] >= UNSCORED_DAYS).to_numpy()
    first_week = PurchaseModel(seen[~unseen], bought[~unseen])
    shares = {
        "best fixed share": np.linspace(0, 1, 1001)[:, None],
        "learned, as cleared": rows["share"].to_numpy()[None, unseen],
        "learned from week 1 only": np.array([[first_week.share(Situation(*row)) for row in seen[unseen]]]),
    }
    found = {}
    for name, share in shares.items():
        errors = share * rows["offered_mw"].to_numpy()[unseen] - bought[unseen]
        found[f"{name}: mean absolute"] = abs(errors).mean(axis=1).min()
        found[f"{name}: root mean square"] = np.sqrt((errors**2).mean(axis=1).min())
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="0 is the example as `flexclear init` writes it")
    parser.add_argument("--contested", action="store_true", help="the TSO competes for the bids that the DSO needs")
    parser.add_argument("--look-ahead", type=int, default=4)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        rows = cleared(Path(folder), options.seed, options.contested, options.look_ahead)
    print(pd.DataFrame({way: scores(own) for way, own in rows.groupby("direction")}).round(3).to_string())


if __name__ == "__main__":
    main()
