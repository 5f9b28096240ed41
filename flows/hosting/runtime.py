"""Sets Prefect up: which server, no telemetry, and no log lines unless they are asked for.

Importing Prefect takes a second and starting its server three, so this module does neither until it must.
"""

import atexit
import gc
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from flexclear.data_lake.errors import FlexclearError
from flexclear.flows.hosting.server import HOST

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}
_WHILE_LOADING, _AFTERWARDS = 200_001, 5_000  # allocations between collections


class Server:
    """A Prefect server of our own, which starts in the background. With no database it is a temporary one."""

    def __init__(self, database: Path | None = None, port: int = 0) -> None:
        prepare_environment()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._ready = False
        self.port = 0
        self.process = subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-m",
                "flexclear.flows.hosting.server",
                *([str(database), str(port)] if database else []),
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
            start_new_session=True,  # Ctrl-C must leave it up, to hear that the flow was stopped
        )

    def api_url(self) -> str:
        """Waits until it answers."""
        assert self.process.stdout
        if not self._ready:
            self.port = self.port or int(self.process.stdout.readline() or 0)
            self._ready = "ready\n" in iter(self.process.stdout.readline, "")
        if not self._ready:
            self._log.seek(0)
            last_lines = self._log.read().decode(errors="replace").strip().splitlines()[-3:]
            raise FlexclearError("Prefect's server did not start. It said: " + "\n".join(last_lines))
        return f"http://{HOST}:{self.port}/api"

    def stop(self) -> None:
        try:
            self.process.communicate(timeout=2)  # closes its input
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.communicate()
        self._log.close()


_temporary: Server | None = None
_unwatched = ContextVar("unwatched", default=False)


def put_off_collection() -> None:
    """For a process that is all ours: collecting garbage while the libraries load wastes a second."""
    gc.set_threshold(_WHILE_LOADING)


def _resume_collection() -> None:
    if gc.get_threshold()[0] == _WHILE_LOADING:
        gc.freeze()
        gc.set_threshold(_AFTERWARDS)


def prepare_environment() -> None:
    """For this process and its children."""
    for name, value in NO_TELEMETRY.items():
        os.environ.setdefault(name, value)
    bypass = os.environ.get("no_proxy", os.environ.get("NO_PROXY", ""))
    if bypass != "*" and HOST not in bypass.split(","):  # a proxy cannot reach our server
        os.environ["no_proxy"] = f"{bypass},{HOST}".lstrip(",")


def start_early() -> None:
    """Lets the temporary server start while other work goes on. It then serves the whole process."""
    global _temporary
    prepare_environment()
    if not os.environ.get("PREFECT_API_URL") and (_temporary is None or _temporary.process.poll() is not None):
        _temporary = Server()
        atexit.unregister(_stop_temporary)
        atexit.register(_stop_temporary)


def users_server() -> str | None:
    """The address that the user has given Prefect, in any of its ways."""
    prepare_environment()
    from prefect.settings import get_current_settings

    url = os.environ.get("PREFECT_API_URL") or get_current_settings().api.url
    return None if _temporary and url == f"http://{HOST}:{_temporary.port}/api" else url


def is_watched() -> bool:
    """Whether anyone can see the runs of tasks: not on the temporary server, unless its log is printed."""
    return not _unwatched.get()


@contextmanager
def prefect_session(verbose: bool = False, server: Server | None = None) -> Iterator[str]:
    """Flows called inside run on the user's server if there is one, else on ours. Gives its address."""
    users = users_server()
    if _temporary and (users or server):
        _flush()  # or Prefect would go on sending the task runs to the temporary server
    if users:
        _stop_temporary()
        url = users
    else:
        if server is None:
            start_early()
            server = _temporary
        assert server
        url = server.api_url()

    from prefect.logging.configuration import setup_logging
    from prefect.settings import PREFECT_API_URL, PREFECT_LOGGING_TO_API_ENABLED, temporary_settings

    if not _console_handlers():
        setup_logging()
    _resume_collection()
    kept = bool(users) or server is not _temporary
    logs: dict[Any, bool] = {} if kept else {PREFECT_LOGGING_TO_API_ENABLED: False}
    with temporary_settings({PREFECT_API_URL: url, **logs}), _console_logs(verbose):
        if users:
            _check_reachable(url)
        token = _unwatched.set(not kept and not verbose)
        try:
            yield url
        finally:
            _unwatched.reset(token)
            if kept:
                _flush()


def _check_reachable(url: str) -> None:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if error := client.api_healthcheck():
            raise FlexclearError(
                f"The Prefect server at {url.rpartition('@')[2]} does not answer ({type(error).__name__}). "
                "Start it, or unset PREFECT_API_URL to run on a temporary one."
            )


def _flush() -> None:
    """Sends the last events and logs now, while the server is sure to be up."""
    import inspect

    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogHandler

    APILogHandler().flush()
    waiting = EventsWorker.drain_all(timeout=10)  # not public, and nothing that is waits for the events
    if inspect.iscoroutine(waiting):  # in a notebook's event loop: they finish by themselves
        waiting.close()


@contextmanager
def _console_logs(verbose: bool) -> Iterator[None]:
    """Silences only the terminal: the server still gets the logs."""
    loggers = [logging.getLogger(name) for name in list(logging.root.manager.loggerDict) if name.startswith("prefect.")]
    # Some of its loggers print by themselves, and not through the root's handler.
    handlers = {h for logger in loggers for h in logger.handlers if _prints(h)}
    handlers.update(_console_handlers())

    def not_prefects(record: logging.LogRecord) -> bool:
        return verbose or record.name.startswith("flexclear")

    for handler in handlers:
        handler.addFilter(not_prefects)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(not_prefects)


def _prints(handler: logging.Handler) -> bool:
    return isinstance(handler, logging.StreamHandler) and not isinstance(handler, logging.FileHandler)


def _console_handlers() -> list[logging.Handler]:
    from prefect.logging.handlers import PrefectConsoleHandler

    return [handler for handler in logging.getLogger().handlers if isinstance(handler, PrefectConsoleHandler)]


def _stop_temporary() -> None:
    global _temporary
    if _temporary:
        _temporary.stop()
        _temporary = None
