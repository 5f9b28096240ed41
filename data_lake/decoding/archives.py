"""Zip and gzip files, opened only as far as the limits allow."""

import gzip
import io
import zipfile

from flexclear.data_lake import limits
from flexclear.data_lake.decoding.messages import beyond_limit, listed, refusal
from flexclear.data_lake.errors import InputError

ZIP_MARK = b"PK\x03\x04"
_GZIP_MARK = b"\x1f\x8b"
MAX_MEMBERS = 10_000
_UNNAMED = "file"
_DAMAGED = "the file is damaged or half written: it cannot be unpacked. Save or download it again."


def check_archive(data: bytes, name: str) -> list[str]:
    """The members of a zip file, such as a workbook, once it is known to unpack within the limit."""
    limits.check_file_size(len(data), name)
    if data.count(b"PK\x01\x02") > MAX_MEMBERS:
        raise beyond_limit(MAX_MEMBERS, "files in an archive", name)
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except Exception:  # zipfile has no one error for damage
        raise refusal(_DAMAGED, name) from None
    members = archive.infolist()
    if sum(member.file_size for member in members) > limits.MAX_UNPACKED_BYTES:
        raise beyond_limit(limits.MAX_UNPACKED_BYTES // 2**20, "MB unpacked", name)
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise refusal("the archive is damaged, or packed in an unusual way. Unpack it first.", name)
    for member in members:
        _check_member(archive, member, name)
    return [member.filename for member in members if not member.is_dir()]


def _check_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> None:
    """Reads a member in small pieces. One that understates its size fails its checksum here, in little memory."""
    declares, tail = False, b""
    try:
        with archive.open(member) as stream:
            while piece := stream.read(2**20):
                text = tail + piece.replace(b"\0", b"")  # in UTF-16 too
                declares, tail = declares or b"<!ENTITY" in text, text[-8:]
    except Exception:
        raise refusal(_DAMAGED, name) from None
    if declares:
        raise refusal("the file declares XML entities, which are never expanded. Save it again.", name, code="xml")


def unpack(data: bytes, name: str) -> bytes:
    """The one file inside a gzip or zip file. Anything else, a workbook too, is returned as it is."""
    return only_file(unpack_all(data, name), name)


def only_file(files: dict[str, bytes], name: str) -> bytes:
    if len(files) != 1:
        raise refusal(f"the archive holds {listed(files) or 'nothing'}, not one file. Unpack it first.", name)
    return next(iter(files.values()))


def unpack_all(data: bytes, name: str) -> dict[str, bytes]:
    """The files inside a gzip or zip file, by name. Anything else, a workbook too, is the one file."""
    if data.startswith(_GZIP_MARK):
        return {_UNNAMED: _gunzip(data, name)}
    if not data.startswith(ZIP_MARK):
        return {_UNNAMED: data}
    members = [member for member in check_archive(data, name) if not member.startswith("__MACOSX/")]
    if "[Content_Types].xml" in members:
        return {_UNNAMED: data}
    if "content.xml" in members:
        raise refusal("OpenDocument spreadsheets are not read. Save it as .xlsx or CSV.", name)
    archive = zipfile.ZipFile(io.BytesIO(data))
    files: dict[str, bytes] = {}
    for member in archive.infolist():
        if not (member.is_dir() or member.filename.startswith("__MACOSX/")):
            limits.check_file_size(member.file_size, name)
            label = member.filename
            while label in files:  # a zip file may hold one name twice
                label += f" ({len(files) + 1})"
            files[label] = archive.read(member)
    return files


def _gunzip(data: bytes, name: str) -> bytes:
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while stream.read(2**20):
                limits.check_file_size(stream.tell(), name)
        return gzip.decompress(data)
    except InputError:
        raise
    except Exception:
        raise refusal(_DAMAGED, name) from None
