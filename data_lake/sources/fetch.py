"""Downloading a source, with time-outs, retries and a size limit. No message or log line holds the token."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from math import inf
from time import monotonic, sleep
from urllib.parse import quote

import httpx

from flexclear.data_lake import limits
from flexclear.data_lake.config.source_spec import Channel, SourceSpec
from flexclear.data_lake.config.url_template import TOKEN
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.sources.entsoe_api import Page, all_pages, as_one_file, read_page
from flexclear.data_lake.sources.source_files import ends_mid_line

FIRST_BACK_OFF_SECONDS = 0.5
LONGEST_WAIT_SECONDS = 120.0
_WHOLE_REPLY = 6  # times the time-out, so that a server which drips bytes cannot hold us for ever
_MAX_REDIRECTS = 5
_MAX_ERROR_BYTES = 2**20  # that are read of a reply whose status is not 200
_WORTH_RETRYING = {408, 425, 429, 500, 502, 503, 504}
_LOGGERS = ("httpx", "httpcore.connection", "httpcore.http11", "httpcore.http2", "httpcore.proxy")


class _Failure(Exception):
    def __init__(self, cause: str, *, passing: bool = True, retry_after: float = 0.0) -> None:
        self.cause, self.passing, self.retry_after = cause, passing, retry_after


def fetch(url: str, spec: SourceSpec, *, give_up_at: float = inf, warnings: list[Problem] | None = None) -> bytes:
    """The whole reply, with all of its pages, or InputError.

    `url` may hold the token's placeholder; `give_up_at` is on monotonic().
    """
    token = read_token(url, spec)
    try:
        client = httpx.Client()
    except (OSError, ValueError, ImportError, httpx.InvalidURL):
        message = (
            "could not be fetched: the environment's proxy or certificate (HTTPS_PROXY, SSL_CERT_FILE) is unusable."
        )
        raise InputError(Problem(message, url, code="source_down")) from None

    with unlogged(bool(token)), client:
        reply = all_pages(
            url, lambda page: _retried(client, page, spec, token, give_up_at), [] if warnings is None else warnings
        )
    if isinstance(reply, bytes):
        return _without(token, reply)
    return as_one_file({member: _without(token, data) for member, data in reply.items()})


def _retried(client: httpx.Client, url: str, spec: SourceSpec, token: str, give_up_at: float) -> Page:
    attempt = 0
    while True:
        attempt += 1
        try:
            return _download(client, url, spec, token, give_up_at)
        except _Failure as failure:
            cause = failure.cause
            wait = max(failure.retry_after, min(FIRST_BACK_OFF_SECONDS * 2 ** (attempt - 1), LONGEST_WAIT_SECONDS))
            if not failure.passing or attempt > spec.retries:
                break
            if wait > min(LONGEST_WAIT_SECONDS, give_up_at - monotonic()):
                cause += f", and asked for a wait of {wait:.0f} s" if failure.retry_after else ""
                break
        sleep(wait)
    tries = f" ({attempt} tries)" if attempt > 1 else ""
    raise InputError(Problem(f"could not be fetched{tries}: {cause}.", url, code="source_down"))


def token_headers(url: str, spec: Channel, token: str) -> dict[str, str]:
    if token and spec.token_header:
        return {spec.token_header: token}
    return {"Authorization": f"Bearer {token}"} if token and TOKEN not in url else {}


def read_token(url: str, spec: Channel) -> str:
    """Empty if the URL needs none. Raises InputError."""
    if spec.token_env is None:
        return ""
    token = os.environ.get(spec.token_env, "").strip()
    if not token or not (token.isascii() and token.isprintable()):
        state = "holds characters that a token cannot have" if token else "is not set"
        message = f"the environment variable {spec.token_env} {state}. Set it to the token for this URL."
        raise InputError(Problem(message, url, code="source_down"))
    return token


def _download(client: httpx.Client, url: str, spec: SourceSpec, token: str, give_up_at: float) -> Page:
    headers = token_headers(url, spec, token)
    stop_at = min(give_up_at, monotonic() + _WHOLE_REPLY * spec.timeout_seconds)
    # The library's own messages may quote the URL or a header, so only the kind of fault is passed on.
    try:
        target = httpx.URL(url.replace(TOKEN, quote(token, safe="")))
        for _ in range(_MAX_REDIRECTS + 1):
            timeout = min(spec.timeout_seconds, stop_at - monotonic())
            if timeout <= 0:
                raise _Failure("there was no time left before the deadline")
            with client.stream("GET", target, headers=headers, timeout=timeout) as response:
                if response.next_request is None:
                    return _page(response, spec, token, stop_at)
                moved = response.next_request.url
                if (moved.scheme, moved.netloc) != (target.scheme, target.netloc):
                    headers = {}  # the token is for the host that market.toml names
                target = moved
    except httpx.TimeoutException:
        raise _Failure("the server did not answer in time") from None
    except httpx.ConnectError as error:
        untrusted = "CERTIFICATE_VERIFY_FAILED" in str(error)
        cause = "its certificate is not trusted (see SSL_CERT_FILE)" if untrusted else "the server cannot be reached"
        raise _Failure(cause, passing=not untrusted) from None
    except (httpx.InvalidURL, httpx.UnsupportedProtocol, UnicodeError):
        raise _Failure("the address is not a valid HTTP(S) URL", passing=False) from None
    except httpx.HTTPError as error:
        raise _Failure(f"the reply was cut short or damaged ({type(error).__name__})") from None
    raise _Failure("the server keeps redirecting", passing=False)


def _page(response: httpx.Response, spec: SourceSpec, token: str, stop_at: float) -> Page:
    """An acknowledgement means the same under any status."""
    status = response.status_code
    page = read_page(
        _body(response, stop_at) if status == 200 else _error_body(response, stop_at), spec.encoding, token
    )
    if page.no_data or (status == 200 and not page.refused):
        return page
    cause = f"the server answered {status} {httpx.codes.get_reason_phrase(status)}".strip()
    cause += f" with an acknowledgement that says {page.refused}" if page.refused else ""
    cause += ". Check the token, and token_env" if status in (401, 403) else ""
    raise _Failure(cause, passing=bool(page.refused) or status in _WORTH_RETRYING, retry_after=_retry_after(response))


def _error_body(response: httpx.Response, stop_at: float) -> bytes:
    """If it cannot be had, the status speaks alone."""
    with suppress(_Failure, httpx.HTTPError):
        return _body(response, stop_at, _MAX_ERROR_BYTES)
    return b""


def _body(response: httpx.Response, stop_at: float, most_bytes: float = inf) -> bytes:
    most_bytes = min(most_bytes, limits.MAX_FILE_BYTES)
    too_large = _Failure(f"the reply is larger than the limit of {limits.MAX_FILE_BYTES // 2**20} MB", passing=False)
    length = response.headers.get("Content-Length")
    if length and length.isdigit() and int(length) > most_bytes:
        raise too_large
    if "," in response.headers.get("Content-Encoding", ""):
        raise _Failure("the reply is compressed more than once, so its size cannot be bounded", passing=False)
    data = bytearray()
    for chunk in response.iter_bytes():
        data += chunk
        if len(data) > most_bytes:
            raise too_large
        if monotonic() > stop_at:
            raise _Failure("the reply came too slowly")
    # With no stated length, a dropped connection looks like the end of the reply.
    if length is None and "Transfer-Encoding" not in response.headers and ends_mid_line(bytes(data)):
        raise _Failure("the reply has no stated length and ends in the middle of a line, so it may be cut short")
    return bytes(data)


def _retry_after(response: httpx.Response) -> float:
    """The header is a number of seconds or a date."""
    value = response.headers.get("Retry-After", "").strip()
    try:
        if value.isdigit():
            return float(value)
        when = parsedate_to_datetime(value)
        return max(0.0, (when.replace(tzinfo=when.tzinfo or UTC) - datetime.now(UTC)).total_seconds())
    except (ValueError, OverflowError):
        return 0.0


def _without(token: str, data: bytes) -> bytes:
    """Some servers quote the request in their reply. A very short token could be mistaken for data."""
    if len(token) >= 8 and not data.startswith((b"PK\x03\x04", b"PAR1")):
        for form in (token, quote(token, safe="")):
            data = data.replace(form.encode(), b"[token]")
    return data


@contextmanager
def unlogged(secret: bool) -> Iterator[None]:
    """httpx logs every URL that it requests, and httpcore every header that it gets back."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    loggers = [logging.getLogger(name) for name in _LOGGERS if secret]
    for logger in loggers:
        logger.addFilter(drop)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(drop)
