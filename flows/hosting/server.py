"""Prefect's server, as a child process that cannot outlive its parent.

    python -m flexclear.flows.hosting.server [DATABASE PORT]

It prints its port, then "ready", and stops when its standard input closes. With no arguments it is Prefect's temporary
server, on a database that is thrown away. With them it is the whole server, with its scheduler and UI.
"""

import gc
import os
import shutil
import socket
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

HOST = "127.0.0.1"
# Nobody will look at a temporary server's records, so it does not spend time on keeping them.
_TEMPORARY = (
    "PREFECT_SERVER_DATABASE_MIGRATE_ON_START",
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_ENABLED",
    "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED",
    "PREFECT_SERVER_UI_ENABLED",
)
# A run leaves some hundred KB, which Prefect would keep for ever. The user's own settings come first.
_KEPT_FOR_A_WEEK = {
    "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs",
    "PREFECT_SERVER_SERVICES_DB_VACUUM_RETENTION_PERIOD": "P7D",
    "PREFECT_SERVER_EVENTS_RETENTION_PERIOD": "P1D",  # most of the bulk
}


def main(arguments: list[str]) -> None:
    temporary = not arguments
    database = Path(tempfile.mkdtemp(prefix="flexclear-prefect-")) / "prefect.db" if temporary else Path(arguments[0])
    listener = _listen(0 if temporary else int(arguments[1]))
    port = listener.getsockname()[1]
    threading.Thread(target=_stop_with_parent, args=[database.parent if temporary else None], daemon=True).start()
    print(port, flush=True)

    database.parent.mkdir(parents=True, exist_ok=True)
    for name, value in ({} if temporary else _KEPT_FOR_A_WEEK).items():
        os.environ.setdefault(name, value)
    os.environ.update(
        dict.fromkeys(_TEMPORARY if temporary else (), "false"),
        PREFECT_API_URL=f"http://{HOST}:{port}/api",
        PREFECT_SERVER_DATABASE_CONNECTION_URL=f"sqlite+aiosqlite:///{database}",
        PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION="false",
        PREFECT_SERVER_UI_STATIC_DIRECTORY=str(database.parent / "ui"),
        # By default any web page that the operator visits could call the server.
        PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS=f"http://{HOST}:{port},http://localhost:{port}",
    )
    gc.disable()  # a fifth of the start-up, and there is nothing to collect yet
    import uvicorn
    from prefect.server.api.server import create_app

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await super().startup(sockets)
            gc.freeze()
            gc.enable()
            print("ready" if self.started else "failed", flush=True)
            os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # the parent reads no more
            if temporary and self.started:
                threading.Thread(target=_warm_up, args=[port], daemon=True).start()

    if temporary:
        _create_tables(database)
    app = create_app(ephemeral=temporary, final=True)
    Server(uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=2)).run([listener])


def _listen(port: int) -> socket.socket:
    try:
        listener = socket.create_server((HOST, port))
    except OSError:
        listener = socket.create_server((HOST, 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _create_tables(database: Path) -> None:
    """Straight from Prefect's models, which takes 0.1 s where its migrations take several."""
    import sqlalchemy
    from prefect.server.database import provide_database_interface

    engine = sqlalchemy.create_engine(f"sqlite:///{database}")
    with engine.begin() as connection:
        connection.exec_driver_sql("PRAGMA synchronous = OFF")
        for table in provide_database_interface().Base.metadata.tables.values():
            connection.execute(sqlalchemy.schema.CreateTable(table))
            for index in table.indexes:
                if index.unique:
                    connection.execute(sqlalchemy.schema.CreateIndex(index, if_not_exists=True))
    engine.dispose()


def _warm_up(port: int) -> None:
    """The first requests build routes and compile SQL for a second. The parent is still loading, and need not wait."""
    import httpx

    with (
        suppress(httpx.HTTPError),
        httpx.Client(base_url=f"http://{HOST}:{port}/api", trust_env=False, verify=False) as api,  # no TLS to set up
    ):
        flow = api.post("flows/", json={"name": "warm-up"}).raise_for_status().json()
        run = api.post("flow_runs/", json={"flow_id": flow["id"]}).raise_for_status().json()
        api.post(f"flow_runs/{run['id']}/set_state", json={"state": {"type": "RUNNING"}})
        api.get("admin/version")


def _stop_with_parent(scratch: Path | None) -> None:
    while os.read(sys.stdin.fileno(), 1024):
        pass
    if scratch:
        shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)  # SQLite's journal makes this safe


if __name__ == "__main__":
    main(sys.argv[1:])
