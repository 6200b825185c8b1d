"""Measure a zipped workbook before it is loaded.

calamine holds the whole rectangle around a sheet's cells, and aborts the process if that does not
fit in memory. So cells are counted first, and a few that lie far from the rest are taken out.
"""

import io
import re
import zipfile
from collections import Counter
from functools import partial
from itertools import pairwise
from pathlib import Path

from slimjax._input.messages import listed, warn
from slimjax._reading.limits import OBJECT_CELLS, require_within
from slimjax._reading.unpacking import blocks, reporting_damage

_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml", re.IGNORECASE)
_START = rb'<(?:\w+:)?c\s(?:[^<>]*?\s)?r="([A-Z]{1,3})(\d{1,7})"[^<>]*(?<!/)>'
_FILLED = re.compile(_START + rb"(?!</)")
_WHOLE = re.compile(_START + rb"(?:[^<]|<(?!/?(?:\w+:)?c[\s>]))*+</(?:\w+:)?c>")
_SMALL_AREA = 10**6
_FAR_ROWS, _FAR_COLUMNS, _MAX_STRAYS = 1000, 100, 100


def within_limits(raw: bytes, path: Path) -> bytes:
    """The workbook without its stray cells; a `DataError` if it is too large even so."""
    if not zipfile.is_zipfile(io.BytesIO(raw)):
        return raw
    with reporting_damage(path), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = [part for part in archive.infolist() if "/media/" not in part.filename]
        require_within("bytes", sum(part.file_size for part in parts), f"{path}, once unpacked,")
        count = 0
        for part in parts:
            with archive.open(part) as file:
                for block in blocks(file):
                    count += sum(
                        map(block.count, (b"/v>", b":v>", b"/is>", b"</table:table-cell>"))
                    )
                    require_within(OBJECT_CELLS, count, path)
        corners = {
            part.filename: corner
            for part in parts
            if _SHEET.fullmatch(part.filename) and (corner := _corner(archive, part, path))
        }
        return _trimmed(archive, parts, corners, path) if corners else raw


def _corner(archive: zipfile.ZipFile, part: zipfile.ZipInfo, path: Path) -> tuple[int, int] | None:
    """The last row and column of the sheet's table, if stray cells lie far past them."""
    by_letters: Counter[bytes] = Counter()
    by_digits: Counter[bytes] = Counter()
    with archive.open(part) as file:
        rest = b""
        for block in blocks(file):
            text = rest + block
            # A tag that the block cuts in two is left for the next.
            end = max(text.rfind(b"<c ", -1000), 0) or len(text)
            found, rest = _FILLED.findall(text, 0, end), text[end:]
            by_letters.update(letters for letters, _ in found)
            by_digits.update(digits for _, digits in found)
        for letters, digits in _FILLED.findall(rest):
            by_letters[letters] += 1
            by_digits[digits] += 1
    rows = {int(digits): count for digits, count in by_digits.items()}
    columns = {_column_number(letters): count for letters, count in by_letters.items()}
    if not rows or max(rows) * max(columns) <= _SMALL_AREA:
        return None
    corner = _last_near(rows, _FAR_ROWS), _last_near(columns, _FAR_COLUMNS)
    area = (corner[0] - min(rows) + 1) * (corner[1] - min(columns) + 1)
    require_within(
        OBJECT_CELLS, area, f"{path}, with cells as far as row {corner[0]} and column {corner[1]},"
    )
    return corner if corner != (max(rows), max(columns)) else None


def _last_near(counts: dict[int, int], gap: int) -> int:
    """The last position before a wide gap that only a few cells lie beyond."""
    positions, beyond = sorted(counts, reverse=True), 0
    last, most = positions[0], min(_MAX_STRAYS, sum(counts.values()) // 3)
    for position, before in pairwise(positions):
        beyond += counts[position]
        if beyond > most:
            break
        if position - before > gap:
            last = before
    return last


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(letters[::-1]))


def _trimmed(
    archive: zipfile.ZipFile,
    parts: list[zipfile.ZipInfo],
    corners: dict[str, tuple[int, int]],
    path: Path,
) -> bytes:
    strays, buffer = [], io.BytesIO()

    def kept(corner: tuple[int, int], cell: re.Match[bytes]) -> bytes:
        if int(cell[2]) <= corner[0] and _column_number(cell[1]) <= corner[1]:
            return cell[0]
        strays.append((cell[1] + cell[2]).decode())
        return b""

    with zipfile.ZipFile(buffer, "w") as copy:
        for part in parts:
            text = archive.read(part)
            if part.filename in corners:
                text = _WHOLE.sub(partial(kept, corners[part.filename]), text)
            copy.writestr(part.filename, text)
    warn(f"Cells of {path} far from the rest of their sheet were left out: {listed(strays)}.")
    return buffer.getvalue()
