"""From a path to its bytes, out of any compression."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from slimjax._input.messages import DataError, listed
from slimjax._reading.limits import require_within

ZIP = b"PK\x03\x04"
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_WORKBOOK_PARTS = {"[content_types].xml", "xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_BLOCK_BYTES = 2**22


def content(path: Path) -> bytes:
    """The bytes of a file, or of the one file that is packed in it."""
    try:
        require_within("bytes", path.stat().st_size, path)
        with path.open("rb") as file:
            raw = _whole(file, path)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    with reporting_damage(path):
        for signature, opener in _OPENERS.items():
            if re.match(signature, raw):
                with opener(io.BytesIO(raw)) as file:
                    return _whole(file, f"{path}, once unpacked,")
        return _only_member(raw, path) if raw.startswith(ZIP) else raw


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Turn what the standard library raises for a bad archive into a `DataError`."""
    try:
        yield
    except DataError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise DataError(f"{path} is cut short or damaged. Copy it again.") from None
    except RuntimeError as error:
        raise DataError(f"{path} cannot be unpacked ({error}). Unpack it yourself.") from None


def blocks(file: Any) -> Iterator[bytes]:
    return iter(lambda: file.read(_BLOCK_BYTES), b"")


def _whole(file: Any, where: Path | str) -> bytes:
    buffer = io.BytesIO()
    for block in blocks(file):
        require_within("bytes", buffer.tell() + len(block), where)
        buffer.write(block)
    return buffer.getvalue()


def _only_member(raw: bytes, path: Path) -> bytes:
    """A workbook is a zip archive too, and stays as it is."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
    except zipfile.BadZipFile:
        return raw
    names = archive.namelist()
    if _WORKBOOK_PARTS & {name.lower().replace("\\", "/") for name in names}:
        return raw
    files = [name for name in names if name[-1:] != "/" and PurePosixPath(name).name[:1] != "."]
    if len(files) != 1:
        raise DataError(
            f"{path} is a zip archive of {listed(files) or 'no file'}. Unpack it, and give one."
        )
    where = f"{path}, once unpacked,"
    require_within("bytes", archive.getinfo(files[0]).file_size, where)
    with archive.open(files[0]) as file:
        return _whole(file, where)
