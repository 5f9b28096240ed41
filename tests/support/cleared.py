"""Fills a lake by the product's own steps, without Prefect, whose server is slow to start."""

from support.long_markets import set_keys
from support.times import TEN

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.result_store import label_lock
from flexclear.tasks.intake.ingest import ingest
from flexclear.tasks.run.interval_clearer import IntervalClearer
from flexclear.tasks.run.options import run_options


def clear(folder, first=TEN, intervals=1, **asked):
    """Under the label `live`, unless a model, look-ahead or label is given."""
    options = run_options(folder, live=True, **asked)
    settings, lake = options.settings, Lake(folder)
    starts = [first + index * settings.interval for index in range(intervals)]
    lake.create()
    clearer = IntervalClearer(
        options, ingest(folder, settings, span=options.input_span(starts[0], starts[-1])).snapshot
    )
    with label_lock(lake, options.label):
        for start in starts:
            assembled = clearer.assemble(start)
            clearer.settle(start, assembled, clearer.solve(start, assembled))
        clearer.history.commit()
    return folder


def ingested(folder):
    Lake(folder).create()
    ingest(folder, load_settings(folder), span=None)
    return folder


def configured(folder, **keys):
    set_keys(folder, **keys)
    return folder


def rewrite(file, old, new):
    text = file.read_text(encoding="utf-8")
    assert old in text
    file.write_text(text.replace(old, new), encoding="utf-8")


def add_bids(folder, *rows, header="bid_id,provider,bus,direction,quantity_mw,price"):
    """A second file of bids, for 10:00 in the feeder."""
    lines = [f"start,network,kind,{header}", *(f"2026-03-02T10:00Z,town,other,{row}" for row in rows)]
    (folder / "more.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
    if "more.csv" not in (folder / "market.toml").read_text():
        rewrite(folder / "market.toml", 'bids = "bids.csv"', 'bids = ["bids.csv", "more.csv"]')
    return folder
