"""Runs the flows from this process, on whichever Prefect server applies."""

from __future__ import annotations

from datetime import datetime
from importlib import import_module
from typing import TYPE_CHECKING, Any

from flexclear.flows.hosting.observer import Observer, observed_by
from flexclear.flows.hosting.runtime import prefect_session, start_early, users_server
from flexclear.tasks.run.options import RunOptions
from flexclear.tasks.run.worker import load_models

if TYPE_CHECKING:
    from flexclear.flows.clearing import Tally


def launch_run(options: RunOptions, start: datetime, observer: Observer, verbose: bool = False) -> Tally:
    return _launch("run", options, start, start, {"at": start.isoformat()}, observer, verbose)


def launch_backfill(
    options: RunOptions, first: datetime, last: datetime, observer: Observer, verbose: bool = False
) -> Tally:
    span = {"start": first.isoformat(), "end": (last + options.settings.interval).isoformat()}
    return _launch("backfill", options, first, last, span, observer, verbose)


def _launch(
    name: str,
    options: RunOptions,
    first: datetime,
    last: datetime,
    times: dict[str, Any],
    observer: Observer,
    verbose: bool,
) -> Tally:
    start_early()
    with observed_by(observer):
        observer.stage("Starting Prefect")
        load_models()
        flow = getattr(import_module("flexclear.flows.clearing"), name)
        if not users_server():  # no flow can begin until the temporary server is up
            from flexclear.tasks.intake.preload import preload_validation

            preload_validation(options.folder, options.settings, options.input_span(first, last))
        with prefect_session(verbose):
            return flow(**times, **options.flow_parameters())
