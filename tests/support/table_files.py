"""Writes a table as different programs and people would, and reads it back."""

import csv
import gzip
import io
import json
import zipfile
from datetime import datetime
from zoneinfo import ZoneInfo

import openpyxl
import pandas as pd
import xlwt

from flexclear.data_lake.config.source_spec import SourceSpec
from flexclear.data_lake.readers.any_format import read_table

BERLIN = ZoneInfo("Europe/Berlin")


def read(content, table="bids", *, zone="UTC", minutes=15, currency="EUR", **source):
    data = content.encode() if isinstance(content, str) else content
    spec = SourceSpec(path="file", **source)
    return read_table(data, "file", table, spec, timezone=zone, interval_minutes=minutes, currency=currency)


def sound(content, table="bids", **options):
    frame = read(content, table, **options).frame
    assert frame["fault"].dropna().tolist() == []
    return frame


def utc(*texts):
    return [pd.Timestamp(text, tz="UTC") for text in texts]


def delimited(rows, delimiter=",", encoding="utf-8", newline="\n", quoting=csv.QUOTE_MINIMAL):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, lineterminator=newline, quoting=quoting).writerows(rows)
    return out.getvalue().encode(encoding)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        tab = book.create_sheet(title)
        for row in rows:
            tab.append(row)
    return book


def saved(book):
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def old_workbook(rows):
    book, date = xlwt.Workbook(), xlwt.easyxf(num_format_str="dd/mm/yyyy hh:mm")
    tab = book.add_sheet("Sheet1")
    for down, row in enumerate(rows):
        for across, value in enumerate(row):
            tab.write(down, across, value, *([date] if isinstance(value, datetime) else []))
    return saved(book)


def zipped(**members):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return out.getvalue()


def _each(rows, kind, change):
    return [[change(cell) if isinstance(cell, kind) else cell for cell in row] for row in rows]


def _iso(rows):
    return _each(rows, datetime, datetime.isoformat)


def _local(rows, pattern=None):
    local = _each(rows, datetime, lambda moment: moment.astimezone(BERLIN).replace(tzinfo=None))
    return _each(local, datetime, lambda moment: moment.strftime(pattern)) if pattern else local


def _serial(rows):
    return _each(_local(rows), datetime, lambda moment: (moment - datetime(1899, 12, 30)).total_seconds() / 86_400)


def _grouped(rows, marks):
    """With thousands separators, and four decimals so that no number can be read in two ways."""
    return _each(rows, float, lambda number: f"{number:,.4f}".translate(str.maketrans(",.", marks)))


def _untidy(rows):
    header = [f" {name.replace('_', ' ').title()} " for name in rows[0]]
    body = _each(rows[1:], str, lambda text: {"turn_down": "Turn Down", "turn_up": "turn-up"}.get(text, text))
    body = [line for row in body for line in ([*row, "checked, by Eve"], [])]
    return [["Export of 2 March"], ["Prepared by", "the desk"], [], [*header, "Remarks"], *body]


def _in_units(rows, suffix, factor):
    powers = [index for index, name in enumerate(rows[0]) if name.endswith("_mw")]
    header = [name[:-3] + suffix if index in powers else name for index, name in enumerate(rows[0])]
    return [header] + [
        [round(cell * factor, 9) if index in powers and cell is not None else cell for index, cell in enumerate(row)]
        for row in rows[1:]
    ]


def _frame(rows):
    return pd.DataFrame(rows[1:], columns=rows[0])


def _records(rows):
    return [dict(zip(rows[0], row, strict=True)) for row in _iso(rows[1:])]


# Each takes rows of typed cells under a header, with aware times. Times without an offset are Berlin's.
FORMS = {
    "csv": lambda rows: delimited(_iso(rows)),
    "utf-8 with a mark": lambda rows: delimited(_iso(rows), encoding="utf-8-sig", newline="\r\n"),
    "all quoted": lambda rows: delimited(_iso(rows), quoting=csv.QUOTE_ALL),
    "utf-16 with tabs": lambda rows: delimited(_grouped(_iso(rows), ",."), "\t", "utf-16", "\r\n"),
    "utf-16 without a mark": lambda rows: delimited(_iso(rows), encoding="utf-16-be"),
    "german windows": lambda rows: delimited(_grouped(_local(rows, "%d.%m.%Y %H:%M"), ".,"), ";", "cp1252", "\r\n"),
    "french numbers": lambda rows: delimited(_grouped(_local(rows, "%Y/%m/%d %H:%M:%S"), "\u202f,"), ";"),
    "month names": lambda rows: delimited(_local(rows, "%b %d, %Y %I:%M %p")),
    "excel days as numbers": lambda rows: delimited(_serial(rows)),
    "untidy": lambda rows: delimited(_untidy(_iso(rows))),
    "kW": lambda rows: delimited(_iso(_in_units(rows, " (kW)", 1000))),
    "xlsx": lambda rows: saved(workbook(Sheet1=_local(rows))),
    "untidy xlsx": lambda rows: saved(
        workbook(Notes=[["Read me"]], Data=_untidy(_local(_in_units(rows, "_kw", 1000))))
    ),
    "xls": lambda rows: old_workbook(_local(rows)),
    "parquet": lambda rows: _frame(rows).to_parquet(),
    "json": lambda rows: json.dumps(_records(rows)).encode(),
    "json lines": lambda rows: "\n".join(map(json.dumps, _records(rows))).encode(),
    "json by pandas": lambda rows: _frame(rows).to_json().encode(),
    "json split": lambda rows: _frame(rows).to_json(orient="split", date_format="iso").encode(),
    "gzip": lambda rows: gzip.compress(delimited(_iso(rows)), mtime=0),
    "zip": lambda rows: zipped(table=delimited(_iso(rows))),
}
