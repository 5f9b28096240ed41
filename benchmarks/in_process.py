"""Clears a span as a backfill does, without Prefect: for benchmarks of results, where its time is only a cost."""

from datetime import datetime
from pathlib import Path

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.store.lake import Lake
from flexclear.tasks.intake.ingest import ingest
from flexclear.tasks.run.interval_clearer import IntervalClearer
from flexclear.tasks.run.options import intervals_between, run_options


def clear_span(folder: Path, start: datetime, end: datetime, label: str, **keys: object) -> IntervalClearer:
    """`keys` override those of market.toml."""
    options = run_options(folder, settings=load_settings(folder).model_copy(update=keys), label=label)
    settings = options.settings
    first, last = intervals_between(start, end, settings)
    Lake(folder).create()
    clearer = IntervalClearer(options, ingest(folder, settings, span=options.input_span(first, last)).snapshot)
    for index in range((last - first) // settings.interval + 1):
        at = first + index * settings.interval
        assembled = clearer.assemble(at)
        clearer.settle(at, assembled, clearer.solve(at, assembled))
        if index % 96 == 95:
            clearer.history.commit()
    clearer.history.commit()
    return clearer
