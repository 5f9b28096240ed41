"""Posting one order to a provider's URL. No message or log line holds the token."""

from urllib.parse import quote

import httpx

from flexclear.data_lake.config.settings import ProviderSettings
from flexclear.data_lake.config.url_template import TOKEN
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.messages.orders import Document
from flexclear.data_lake.sources.fetch import read_token, token_headers, unlogged


def post(provider: ProviderSettings, document: Document, message_id: str) -> str | None:
    """One try. Gives why it failed, if it did. The reply's body is never read, so it cannot be huge or slow."""
    assert provider.url
    try:
        token = read_token(provider.url, provider)
    except InputError as error:
        return error.problems[0].message.rstrip(".")
    headers = token_headers(provider.url, provider, token)
    headers |= {"Content-Type": document.media_type, "Idempotency-Key": message_id}
    url = provider.url.replace(TOKEN, quote(token, safe=""))
    # The library's own messages may quote the URL or a header, so only the kind of fault is passed on.
    try:
        with (
            unlogged(bool(token)),
            httpx.stream(
                "POST", url, content=document.data, headers=headers, timeout=provider.timeout_seconds
            ) as reply,
        ):
            return None if reply.is_success else _refusal(reply.status_code)
    except httpx.TimeoutException:
        return "the server did not answer in time"
    except httpx.ConnectError as error:
        untrusted = "CERTIFICATE_VERIFY_FAILED" in str(error)
        return "its certificate is not trusted (see SSL_CERT_FILE)" if untrusted else "the server cannot be reached"
    except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError, ImportError) as error:
        return f"the request failed ({type(error).__name__})"


def _refusal(status: int) -> str:
    cause = f"the server answered {status} {httpx.codes.get_reason_phrase(status)}".strip()
    if httpx.codes.is_redirect(status):
        return f"{cause}. An order follows no redirect: put the new address in market.toml"
    return f"{cause}. Check the token, and token_env" if status in (401, 403) else cause
