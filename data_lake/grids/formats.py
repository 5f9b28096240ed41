"""Telling a grid file's format, so that one which is not read can be refused by its name."""

import re
from collections.abc import Sequence

from flexclear.data_lake.decoding.messages import listed, refusal
from flexclear.data_lake.errors import InputError

READ = (
    "Give a MATPOWER case (.m, .mat), a pandapower network saved with to_json or to_excel, a PSS/E RAW file, "
    "a UCTE file, or a CGMES set as one zip."
)
_HEAD = 20_000  # characters in which a format shows
_BY_MARK = {
    b"\x80": "looks like a Python pickle, which can run code when it is opened",
    b"\xd0\xcf\x11\xe0": "is an old .xls workbook, or one with a password",
    b"SQLite format": "is an SQLite database",
    b"\x1f\x8b": "is compressed with gzip",
    b"BZh": "is compressed with bzip2",
    b"\xfd7zXZ": "is compressed with xz",
    b"7z\xbc\xaf": "is a 7-Zip archive",
    b"Rar!": "is a RAR archive",
    b"PK": "is an archive within an archive",
    b"PAR1": "is a Parquet table",
    b"%PDF": "is a PDF document",
}
_IIDM, _PYPSA = "a PowSyBl IIDM network", "a NetCDF or HDF5 file, such as PyPSA writes"
# Each format with its suffixes, and what shows in its text.
_OTHERS = {
    "a PSS/E RAWX file": ("rawx", r'\A\s*\{.*"caseid"\s*:'),
    "a PSS/E saved case": ("sav", r"\AFuP_pHyS"),
    "a PSS/E file of dynamics or sequence data": ("dyr seq", None),
    _IIDM: ("xiidm iidm jiidm biidm", r'powsybl\.org/schema/iidm|\A\s*\{.*"minimumValidationLevel"'),
    "a PowerFactory project": ("pfd dz", None),
    "a PowerFactory DGS export": ("dgs", r"^\$\$General;"),
    "an OpenDSS model": ("dss", r"(?i)^\s*new\s+(object=)?\"?circuit\."),
    "a GridLAB-D model": ("glm", r"^\s*module powerflow"),
    "a PowerWorld case": ("pwb aux", None),
    "a PSLF case": ("epc", None),
    "a PSS SINCAL project": ("sin", None),
    "a NEPLAN project": ("nepprj", None),
    "a CYME study": ("sxst xst", None),
    "an Access database": ("mdb accdb", None),
    "a case in the IEEE Common Data Format": ("cdf", r"^BUS DATA FOLLOWS"),
    "a power-grid-model data set": ("", r'\A\s*\{.*"is_batch"\s*:'),
    "a GridCal or VeraGrid model": ("gridcal veragrid", None),
    "a PYPOWER case": ("py", None),
    _PYPSA: ("nc h5 hdf5", r"\A(CDF[\x01\x02\x05]|.HDF\r?\n)"),
    "a CSV table": ("csv", None),
}
# Whatever a file is called, these show that it is one that we read.
_OURS = re.compile(r'\bmpc\.\w+\s*=|"pandapowerNet"')
_RAW_HEADER = re.compile(r"(?:@![^\n]*\n)*[ \t]*[01][ \t]*[, \t][ \t]*\d+\.?\d*(?:[eE][+-]?\d+)?[ \t]*(?:[,/\r\n]|\d)")


def is_raw(text: str, suffix: str) -> bool:
    return bool(_RAW_HEADER.match(text.lstrip())) or (suffix == "raw" and not _OURS.search(text[:_HEAD]))


def is_ucte(text: str, suffix: str) -> bool:
    return text.lstrip().startswith(("##C", "##N")) or (suffix in ("uct", "ucte") and not _OURS.search(text[:_HEAD]))


def is_cim(head: str) -> bool:
    return "rdf-syntax-ns" in head and "iec.ch/TC57" in head


def refuse_other_files(data: bytes, text: str, name: str, suffix: str) -> None:
    head = text[:_HEAD]
    if not head.strip():
        raise _not_read("is empty", name)
    if not (_OURS.search(head) or is_raw(head, "") or is_ucte(head, "")):
        for what, (suffixes, mark) in _OTHERS.items():
            if suffix in suffixes.split() or (mark and re.search(mark, head, re.MULTILINE | re.DOTALL)):
                raise _not_read(f"is {what}, which is not read", name)
    for start, reason in _BY_MARK.items():
        if data.startswith(start):
            raise _not_read(reason, name)
    if head.lstrip().startswith("<") and is_cim(head):
        message = (
            "this is one file of a CGMES set. Put its EQ, SSH, TP, SV and boundary files in one zip, and give that."
        )
        raise refusal(message, name, code="grid_format")
    if head.lstrip().startswith("<"):
        raise _not_read("is XML or a web page", name)


def refuse_other_archives(members: Sequence[str], name: str) -> None:
    """Those that hold neither one file, nor anything that could be of a CGMES set."""
    files = {member.lower().rpartition("/")[2] for member in members}
    suffixes = {file.rpartition(".")[2] for file in files}
    if "content.xml" in files:
        raise _not_read("is an OpenDocument file, which is not read", name)
    if "[content_types].xml" in files:
        raise _not_read("is an Office document, but no .xlsx workbook", name)
    if len(members) == 1 or suffixes & {"xml", "rdf", "zip"}:
        return
    if "buses.csv" in files:
        raise _not_read("is a PyPSA network, which is not read", name)
    for what, (known, _) in _OTHERS.items():
        if suffixes & set(known.split()) - {"csv", "py"} and "raw" not in suffixes:
            raise _not_read(f"is a zip archive of {what}, which is not read", name)
    raise _not_read(f"is a zip archive of {listed(members) or 'nothing'}, and not of one grid", name)


def _not_read(reason: str, name: str) -> InputError:
    return refusal(f"the file {reason}. {READ}", name, code="grid_format")
