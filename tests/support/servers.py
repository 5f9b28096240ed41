"""A loopback server for sources, with its fixtures."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from support.scratch import BIDS, bid

from flexclear.data_lake.sources import fetch as fetching

TOKEN = "s3cr3t/T0KEN+value"
TABLE = f"{BIDS}\n{bid('a', price=200)}\n".encode()
HANG = object()


def reply(body=TABLE, status=200, **headers):
    headers = {"Content_Length": len(body)} | headers
    return status, {name.replace("_", "-"): str(value) for name, value in headers.items() if value is not None}, body


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests.append((self.path, self.headers))
        answer = server.replies.pop(0) if len(server.replies) > 1 else server.replies[0]
        if answer is HANG:
            server.closing.wait()
            return
        status, headers, body = answer(self.path) if callable(answer) else answer
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def serve(monkeypatch):
    """Starts a server that gives these replies in turn, then the last for ever. One may be a function of the path."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("FEED_TOKEN", TOKEN)
    servers = []

    def start(*replies):
        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        server.replies, server.requests, server.closing = list(replies), [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        servers.append(server)
        return server

    yield start
    for server in servers:
        server.closing.set()
        server.shutdown()
        server.server_close()


@pytest.fixture
def waits(monkeypatch):
    waited = []
    monkeypatch.setattr(fetching, "sleep", waited.append)
    return waited
