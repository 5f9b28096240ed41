"""The flow that backfills one span under every model, with and without looking ahead."""

from pathlib import Path

from prefect import flow

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.store.parts import check_label
from flexclear.data_lake.times import parse_span
from flexclear.flows.clearing import backfill, take_in
from flexclear.flows.hosting.observer import current_observer
from flexclear.flows.hosting.pipeline import Pipeline
from flexclear.models.clearing.designs import DESIGNS
from flexclear.tasks.run.options import RunOptions, intervals_between, run_options


def arrangements(
    folder: str | Path,
    *,
    look_ahead: int | None,
    prefix: str | None,
    force: bool,
    workers: int,
    dask: str | None,
    compensation: bool = False,
) -> list[RunOptions]:
    """Each model with look-ahead 1, and with the one asked for or else the market's.

    With `compensation`, each that has DSOs also with the opposite of the market's `compensate_dso`.
    """
    settings = load_settings(folder)
    longest = run_options(folder, settings=settings, look_ahead=look_ahead).settings.look_ahead
    before = "" if prefix is None else f"{check_label(prefix)}-"
    endings = {settings.compensate_dso: ""}
    if compensation:
        endings[not settings.compensate_dso] = "-uncompensated" if settings.compensate_dso else "-compensated"
    return [
        run_options(
            folder,
            settings=settings,
            model=model,
            look_ahead=length,
            label=f"{before}{model}-{length}{ending}",
            force=force,
            workers=workers,
            dask=dask,
        ).compensating(compensated)
        for model, design in DESIGNS.items()
        for compensated, ending in sorted(endings.items())
        if not (ending and design.single_buyer)
        for length in sorted({1, longest})
    ]


@flow(name="flexclear-compare", flow_run_name="{start} to {end}", persist_result=False)
def compare(
    folder: str,
    start: str,
    end: str,
    look_ahead: int | None = None,
    prefix: str | None = None,
    force: bool = False,
    workers: int = 1,
    dask: str | None = None,
    compensation: bool = False,
) -> None:
    """The sources are read once, so that every backfill sees the same inputs even if a file changes meanwhile."""
    backfills = arrangements(
        folder, look_ahead=look_ahead, prefix=prefix, force=force, workers=workers, dask=dask, compensation=compensation
    )
    longest, pipeline, observer = backfills[-1], Pipeline(), current_observer()
    first, last = intervals_between(*parse_span(start, end, longest.settings.timezone), longest.settings)
    snapshot = take_in(pipeline, longest, longest.input_span(first, last), observer).snapshot
    for options in backfills:
        asked = options.flow_parameters() | {"compensate_dso": options.settings.compensate_dso}
        pipeline.run_flow(backfill, start=start, end=end, snapshot=snapshot, **asked)
