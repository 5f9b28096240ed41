"""Deploys the live flow on a cron schedule, and runs what the schedule fires until it is stopped."""

import hashlib
import os
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import writing_to
from flexclear.flows.chores import Chore, OrderKeeper, doing, market_chores
from flexclear.flows.hosting.observer import Observer
from flexclear.flows.hosting.runtime import Server, prefect_session, users_server
from flexclear.flows.orders import NOT_SENT
from flexclear.tasks.run.options import RunOptions, interval_at

POLL_SECONDS = 2


def gate_crons(settings: Settings) -> list[str]:
    """Cron lines, in UTC, that fire at every gate closure. UTC has no hour that is skipped or repeated."""
    minutes_by_hour = defaultdict(list)
    for start in range(0, 24 * 60, settings.interval_minutes):
        hour, minute = divmod((start - settings.gate_closure_minutes) % (24 * 60), 60)
        minutes_by_hour[hour].append(minute)
    hours_by_minutes = defaultdict(list)
    for hour, minutes in sorted(minutes_by_hour.items()):
        hours_by_minutes[_cron_field(minutes, 60)].append(hour)
    return [f"{minutes} {_cron_field(hours, 24)} * * *" for minutes, hours in hours_by_minutes.items()]


def _cron_field(values: list[int], every: int) -> str:
    return "*" if len(values) == every else ",".join(map(str, sorted(values)))


def deployment_name(options: RunOptions) -> str:
    """The market's name, and a mark of its folder: two markets may share a name and a server."""
    name = re.sub(r"[^a-z0-9]+", "-", options.settings.name.lower()).strip("-")[:40] or "market"
    return f"{name}-{hashlib.sha256(os.fsencode(options.folder)).hexdigest()[:6]}"


def serve(
    options: RunOptions,
    observer: Observer,
    *,
    catch_up_hours: float,
    port: int,
    verbose: bool,
    started: Callable[[str], None],
    chores: Sequence[Chore] = (),
) -> None:
    """Blocks until Ctrl-C or SIGTERM. `started` is given the address of Prefect's UI, and `chores` join its own."""
    own = not users_server()
    from prefect import get_client
    from prefect import serve as serve_deployments
    from prefect.schedules import Cron
    from prefect.settings import get_current_settings
    from prefect.types.entrypoint import EntrypointType

    from flexclear.flows.live import clear_live

    name = deployment_name(options)
    with ExitStack() as stack:
        stack.enter_context(_only_server(Lake(options.folder)))
        _read_sources(options, observer)
        stack.enter_context(doing([*market_chores(options, observer), *chores], observer))  # these need no Prefect
        if options.settings.providers and not options.settings.gate_closure_minutes:
            observer.warn("With gate_closure_minutes = 0 every interval is cleared late, so no order is ever sent.")
        database = get_current_settings().home / "flexclear" / name / "prefect.db"
        server = stack.enter_context(_kept_up(database, port)) if own else None
        url = stack.enter_context(prefect_session(verbose, server))
        if not verbose:  # each run is a process of its own, which prints through this one
            os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
        deployment: Any = clear_live.to_deployment(
            name,
            schedules=[Cron(line, timezone="UTC") for line in gate_crons(options.settings)],
            parameters={
                "folder": str(options.folder),
                "workers": options.workers,
                "dask": options.dask,
                "catch_up_hours": catch_up_hours,
                "posts": False,  # a run that waited for a provider's server would hold up the next
            },
            paused=False,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        deployed = deployment.apply()

        def ask_for_run() -> None:
            with get_client(sync_client=True) as client:
                client.create_flow_run_from_deployment(deployed)

        ask_for_run()  # for the gates that closed while nothing was serving
        stack.enter_context(doing([Chore(NOT_SENT, 1, OrderKeeper(options, observer, ask_for_run).work)], observer))
        started(url.removesuffix("/api") if own else get_current_settings().ui_url or url)
        serve_deployments(deployment, print_starting_message=False, limit=1, query_seconds=POLL_SECONDS)


def _read_sources(options: RunOptions, observer: Observer) -> None:
    """A market that has no good data to fall back on is refused now, while the operator is still there."""
    from flexclear.tasks.intake.ingest import ingest

    Lake(options.folder).create()
    start = interval_at(None, options.settings)
    span = options.input_span(start, start + options.settings.gate_closure)
    report = ingest(options.folder, options.settings, span=span, unattended=True)
    observer.problems(report.problems)
    for reason in report.degraded:
        observer.warn(reason)
    observer.finish()


@contextmanager
def _only_server(lake: Lake) -> Iterator[None]:
    lock = FileLock(lake.path / ".locks" / "_serve")
    with writing_to(lake.path):
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise FlexclearError("This market is already being served. Stop the other `flexclear serve`.") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _kept_up(database: Path, port: int) -> Iterator[Server]:
    """A server that is started again, on its port, if it dies."""
    servers, stopping = [Server(database, port)], threading.Event()

    def watch() -> None:
        while not stopping.wait(1):
            if servers[0].process.poll() is not None:
                servers[0].stop()
                servers[0] = Server(database, port)
                with suppress(FlexclearError):  # if it cannot start, the runner gives up and says so
                    servers[0].api_url()

    watcher = threading.Thread(target=watch, daemon=True)
    try:
        servers[0].api_url()
        port = servers[0].port
        watcher.start()
        yield servers[0]
    finally:
        stopping.set()
        if watcher.is_alive():
            watcher.join()
        servers[0].stop()
