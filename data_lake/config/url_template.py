"""A source's URL, with the places that hold the window's span and the token."""

import re
from datetime import UTC, datetime
from urllib.parse import parse_qsl, quote, urlsplit

TOKEN = "{token}"
_TIME_PLACEHOLDER = re.compile(r"\{(start|end)(?::([^{}]+))?\}")
_SECRET = re.compile(r"(token|api[-_]?key|secret|password)$", re.IGNORECASE)


def is_url(path: str) -> bool:
    return re.match(r"[a-zA-Z][a-zA-Z0-9+]+://", path) is not None


def names_span(url: str) -> bool:
    return _TIME_PLACEHOLDER.search(url) is not None


def fill_span(url: str, start: datetime, end: datetime) -> str:
    """The URL for one span, in UTC. The token's place stays empty, so the result is safe to show and store."""

    def fill(place: re.Match[str]) -> str:
        time = (start if place[1] == "start" else end).astimezone(UTC)
        return quote(time.strftime(place[2] or "%Y-%m-%dT%H:%M:%SZ"), safe=":/")

    return _TIME_PLACEHOLDER.sub(fill, url)


def check_url(url: str, *, has_token: bool) -> None:
    """Raises ValueError. The message never repeats the URL, which may hold a secret."""
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError("a URL must begin with http:// or https:// and name a host")
    # The settings are stored with every run, so a secret in them would reach the lake.
    written = [key for key, value in parse_qsl(parts.query) if _SECRET.search(key) and TOKEN not in value]
    if written or (parts.password and parts.password != TOKEN):
        raise ValueError(
            f"the URL holds a secret. Write {TOKEN} in its place, and name the environment variable "
            "that holds it with token_env"
        )
    if TOKEN in url and not has_token:
        raise ValueError(f"the URL holds {TOKEN}: name the environment variable that holds it with token_env")
    if unknown := re.search(r"\{\w*", _TIME_PLACEHOLDER.sub("", url).replace(TOKEN, "")):
        raise ValueError(f"the URL holds {unknown[0]}}}, but only {{start}}, {{end}} and {TOKEN} are filled in")
