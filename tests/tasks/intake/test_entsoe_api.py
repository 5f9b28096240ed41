"""Sources on a loopback server that pages, zips and acknowledges as ENTSO-E's API does."""

import io
import zipfile
from urllib.parse import parse_qsl, quote_plus, urlsplit
from xml.sax.saxutils import escape

import pytest
from support.scratch import offers, town_loads
from support.servers import TOKEN, reply
from support.sweeps import sweep
from support.times import at
from support.xml_documents import bid, bid_document, element, link, load_document, period, time_series

import flexclear
from flexclear.data_lake import limits
from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.sources import entsoe_api
from flexclear.data_lake.sources.fetch import fetch

pytestmark = pytest.mark.usefixtures("waits")
SPAN = "&periodStart={start:%Y%m%d%H%M}&periodEnd={end:%Y%m%d%H%M}"


def acknowledgement(text):
    reason = f"<Reason><code>999</code><text>{escape(text)}</text></Reason>"
    return f'<?xml version="1.0"?><Acknowledgement_MarketDocument>{reason}</Acknowledgement_MarketDocument>'.encode()


NO_DATA = acknowledgement("No matching data found for Data item BALANCING_ENERGY_BIDS and interval 2026-03-02.")


def zipped(*documents):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, document in enumerate(documents):
            archive.writestr(f"{number}.xml", document)
    return stream.getvalue()


def asked(path):
    return dict(parse_qsl(urlsplit(path).query))


def book(count, *, packed=False):
    """A server's answers for so many bids. Each page is dated as it is asked for."""

    def answer(path):
        offset = int(asked(path).get("offset", 0))
        bids = [bid(bid_id=f"b{number}") for number in range(offset, min(offset + 100, count))]
        created = f"2026-03-02T12:00:{offset // 100:02}Z"
        if not bids:
            return reply(NO_DATA, 400)
        if packed:
            return reply(zipped(*(bid_document(*bids[n : n + 30], created=created) for n in range(0, len(bids), 30))))
        return reply(bid_document(*bids, created=created).encode())

    return answer


def get(url, warnings=None):
    return fetch(url, SourceSpec(path=url, token_env="FEED_TOKEN", retries=1), warnings=warnings)


def read(data, tmp_path, reader=flexclear.read_bids):
    (tmp_path / "reply").write_bytes(data)
    return reader(tmp_path / "reply")


def use(market, server, table="bids", query="documentType=A37" + SPAN):
    url = f"{server.url}/api?securityToken={{token}}&{query}"
    market.configure(f'{table} = {{ path = "{url}", token_env = "FEED_TOKEN", network = "town", bus = 2 }}')


@pytest.mark.parametrize(
    ("count", "packed", "query", "offsets"),
    [
        (99, True, "documentType=A37", ["0"]),
        (200, False, "documentType=A37", ["0", "100", "200"]),
        (230, True, "offset=0&area=x", ["0", "100", "200"]),
        (101, False, "", [None, "100"]),
    ],
)
def test_every_page_is_read(serve, tmp_path, count, packed, query, offsets):
    server = serve(book(count, packed=packed))
    data = get(f"{server.url}/?{query}")
    assert [asked(path).get("offset") for path, _ in server.requests] == offsets
    assert list(read(data, tmp_path)["bid_id"]) == [f"b{number}" for number in range(count)]
    assert get(f"{server.url}/?{query}") == data


def test_a_server_that_does_not_page(serve, tmp_path):
    warnings = []
    assert len(read(get(serve(book(100)("/")).url, warnings), tmp_path)) == 100
    assert "same bids again at offset 100" in str(*warnings)
    document = bid_document(*(bid(bid_id=f"b{number}") for number in range(101))).encode()
    server = serve(reply(document))
    assert (get(server.url), len(server.requests)) == (document, 1)


@pytest.mark.parametrize("second", [reply(b"<html>Busy</html>"), reply(b"", 503), reply(acknowledgement("Busy"))])
def test_a_page_that_fails_fails_them_all(serve, second):
    with pytest.raises(InputError, match=r"offset.100"):
        get(serve(book(150), second).url)


def test_the_limits_are_on_all_pages_together(serve, monkeypatch, tmp_path):
    url = serve(book(10**9, packed=True)).url
    for module, limit, value in (entsoe_api, "MAX_PAGES", 2), (limits, "MAX_UNPACKED_BYTES", 150_000):
        with monkeypatch.context() as patch, pytest.raises(InputError, match="beyond the limit"):
            patch.setattr(module, limit, value)
            get(url)
    data = get(serve(book(150)).url)
    for limit, value, words in ("MAX_XML_ELEMENTS", 2500, "XML elements"), ("MAX_UNPACKED_BYTES", 70_000, "unpacked"):
        with monkeypatch.context() as patch, pytest.raises(InputError, match=words):
            patch.setattr(limits, limit, value)
            read(data, tmp_path)


@pytest.mark.parametrize("status", [200, 400, 401, 503])
@pytest.mark.parametrize("pack", [bytes, zipped])
def test_only_its_text_tells_an_empty_reply_from_a_failure(serve, status, pack):
    server, warnings = serve(reply(pack(NO_DATA), status)), []
    assert (get(server.url, warnings), len(server.requests)) == (entsoe_api.NO_ROWS, 1)
    assert "No matching data found" in str(*warnings)

    words = f"The amount of requested data exceeds the allowed limit. {'Ask for less. ' * 5}<b>Key</b>"
    busy = reply(pack(acknowledgement(f"{words}\n\x9b{TOKEN} {quote_plus(TOKEN).lower()}")), status)
    with pytest.raises(InputError) as raised:
        get(serve(busy).url)
    assert f"(2 tries): the server answered {status}" in str(raised.value)
    assert f'says "{words} [token] [token]"' in str(raised.value)
    assert get(serve(busy, reply()).url) == reply()[2]


@pytest.mark.parametrize("query", sweep([SPAN, ""], quick=[SPAN]))
def test_no_data_replaces_the_bids_and_a_refusal_keeps_them(market, serve, query):
    server = serve(book(130, packed=True))
    use(market, server, query="documentType=A37" + query)

    def offered(report):
        return len(offers(market.source(report.snapshot).window(at(0), 1)))

    assert offered(market.ingest()) == 130
    server.replies = [reply(acknowledgement("Unexpected error"))]
    down = market.ingest(unattended=True)
    assert offered(down) == 130
    assert "Unexpected error" in down.degraded[0]
    server.replies = [reply(NO_DATA, 400)]
    quiet = market.ingest(unattended=True)
    assert (offered(quiet), quiet.degraded, [problem.code for problem in quiet.problems]) == (0, (), ["no_data"])
    assert market.query("select count(*) from bids") == [(0,)]
    assert market.ingest().snapshot == quiet.snapshot


def test_no_data_replaces_forecasts_only_in_the_span_asked_for(market, serve):
    halves = {"end": "2026-03-02T10:30Z"}, {"start": "2026-03-02T10:30Z"}
    documents = [load_document(time_series(period({1: mw}, **half))) for mw, half in zip((3, 4), halves, strict=True)]
    use(market, serve(reply(zipped(*documents)), reply(NO_DATA)), "forecasts", "documentType=A65" + SPAN)
    assert town_loads(market.source().window(at(0), 4)) == [3, 3, 4, 4]
    assert market.ingest(3, 7, unattended=True).degraded == ()
    assert market.query("select p_mw from forecasts order by start") == [(3,), (3,), (4,)]


def test_bids_are_asked_for_a_day_at_a_time(market, serve):
    server = serve(reply(NO_DATA))
    use(market, server)
    market.ingest(0, 100)
    spans = sorted((asked(path)["periodStart"], asked(path)["periodEnd"]) for path, _ in server.requests)
    assert spans == [("202603021000", "202603031000"), ("202603031000", "202603031100")]


def test_the_token_is_taken_out_of_zipped_documents(serve, tmp_path):
    data = get(serve(reply(zipped(bid_document(bid(bid_id=TOKEN)), bid_document(bid())))).url)
    assert list(read(data, tmp_path)["bid_id"]) == ["[token]", "b"]


def test_a_link_finds_its_group_in_another_document(tmp_path):
    group = bid(element("inclusiveBidsIdentification", "g"), "first")
    later = bid(link("g", "A55"), "second", "A65", start="2026-03-02T10:15Z", end="2026-03-02T10:30Z")
    bids = read(zipped(bid_document(group), NO_DATA, bid_document(later)), tmp_path)
    assert bids["unavailable_if_activated"][1] == "first"


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (acknowledgement("Try later"), r'this is a reply.*"Try later"'),
        (load_document(), "cannot be read as one"),
        (bid_document(bid())[:-9], r'"1\.xml", row \d+: the XML is damaged'),
        ("start,price\n", "not one file"),
    ],
    ids=range(4),
)
def test_an_archive_is_read_whole_or_not_at_all(tmp_path, other, words):
    with pytest.raises(InputError, match=words):
        read(zipped(bid_document(bid()), other), tmp_path)
