"""Clears a span as a backfill does, without Prefect: for benchmarks of results, where its time is only a cost."""

from datetime import datetime
from pathlib import Path

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.store.lake import Lake
from flexclear.tasks.intake.ingest import ingest
from flexclear.tasks.run.interval_clearer import Desk
from flexclear.tasks.run.options import intervals_between, make_request
from flexclear.tasks.run.solve_with_fallback import solve_window


def clear_span(folder: Path, start: datetime, end: datetime, label: str, **keys: object) -> Desk:
    """`keys` override those of market.toml."""
    request = make_request(folder, load_settings(folder).model_copy(update=keys), live=False, label=label)
    settings = request.settings
    first, last = intervals_between(start, end, settings)
    Lake(folder).create()
    desk = Desk(request, ingest(folder, settings, span=request.input_span(first, last)).snapshot)
    for index in range((last - first) // settings.interval + 1):
        at = first + index * settings.interval
        assembled = desk.assemble(at)
        solution = solve_window(assembled.window, at, settings, request.method, desk.history, None, desk.memory)
        desk.settle(at, assembled, solution)
        if index % 96 == 95:
            desk.history.commit()
    desk.history.commit()
    return desk
