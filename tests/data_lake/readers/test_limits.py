"""Beyond a limit a file is refused before it is spread out in memory."""

import gzip
import io
import struct
import tracemalloc
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.table_files import read, saved, workbook, zipped
from support.xml_documents import load_document, period, time_series

from flexclear.data_lake import limits
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.readers.public import read_bids

MB = 2**20


def refuse(content, cause, table="forecasts"):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read(content, table, network="town")
        assert tracemalloc.get_traced_memory()[1] < 30 * MB
    finally:
        tracemalloc.stop()


def test_a_large_file_is_not_opened(tmp_path):
    with (tmp_path / "bids.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MB"):
        read_bids(tmp_path / "bids.csv")


def test_archives_that_unpack_beyond_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 4 * MB)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 8 * MB)
    refuse(gzip.compress(bytes(MB)) * 100, "limit of 4 MB")
    archive = zipped(**{"[Content_Types].xml": b"", "xl/sharedStrings.xml": bytes(40 * MB)})
    refuse(archive, "8 MB unpacked")
    refuse(archive.replace(struct.pack("<I", 40 * MB), struct.pack("<I", 100)), "damaged")


def test_xml_entities_are_never_expanded(tmp_path):
    laughs = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
    refuse(f'<!DOCTYPE d [<!ENTITY e0 "ha">{laughs}]><d>&e9;</d>', "never expanded")
    (tmp_path / "other.txt").write_text("5")
    entity = f'<!DOCTYPE d [<!ENTITY e SYSTEM "{(tmp_path / "other.txt").as_uri()}">]>'
    refuse(entity + load_document(time_series(period({1: "&e;"}))), "never expanded")


@pytest.mark.parametrize("part", ["xl/worksheets/sheet1.xml", "xl/workbook.xml"])
def test_entities_inside_a_workbook_are_not_expanded(part):
    source = zipfile.ZipFile(io.BytesIO(saved(workbook(Sheet1=[["generator"], ["G1"]]))))
    members = {name: source.read(name) for name in source.namelist()}
    members[part] = b'<!DOCTYPE d [<!ENTITY e "5">]>' + members[part].replace(b"</sheet", b"&e;</sheet", 1)
    refuse(zipped(**members), "never expanded", "generators")


def test_too_deep_or_too_many_elements():
    refuse("<a>" * 100_000, "64 levels")
    refuse("<a>" + "<b/>" * limits.MAX_XML_ELEMENTS, "3,000,000 XML elements")
    refuse("[" * 100_000, "nested too deeply")


def test_a_few_bytes_that_stand_for_too_many_rows(monkeypatch):
    refuse(load_document(time_series(period({1: 5}, end="2126-03-02T10:00Z", resolution="PT1M"))), "5,000,000 rows")
    refuse("start,end,kind,p_mw\n2026-03-02T10:05Z,2199-01-01T10:00Z,pv,1\n", "row 2: .*5,000,000 intervals")
    monkeypatch.setattr(limits, "MAX_ROWS", 1000)
    out = io.BytesIO()
    pq.write_table(pa.table({"p_mw": pa.repeat(1.0, 1001)}), out)
    refuse(out.getvalue(), "1,000 rows")
    refuse("start\n" * 1002, "1,000 rows")


def test_too_wide_a_table():
    refuse("start," * 6000, "5,000 columns")
    refuse("," * 1_100_000, "characters in a row")
