"""From a file's bytes to its text."""

import codecs
import re
from itertools import islice
from pathlib import Path

import charset_normalizer

from slimjax._input.messages import DataError, option, warn

# UTF-32's first mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WIDE = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_SAMPLE_BYTES = 2**14
_FOREIGN_CELL = re.compile(rb"(?<![^,;\t\r\n])[^,;\t\r\n\x80-\xff]*+[^,;\t\r\n]+")


def as_utf8(raw: bytes, encoding: str | None, path: Path) -> bytes:
    """The file's text in UTF-8, which takes less memory than a Python string can."""
    if encoding is None and raw.isascii() and 0 not in raw:
        return raw.rstrip(b"\x1a")
    encoding = encoding or _detect(raw, path)
    try:
        text = raw.decode(encoding).replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
        return text.encode(errors="replace")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}; give one such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{path}, line {line} is not valid {encoding}. Save the file as UTF-8, or name its "
            f"encoding with {option('encoding')}."
        ) from None


def _detect(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    if 4 * raw.count(0) > len(raw):
        return _best(raw[:_SAMPLE_BYTES], path, _WIDE)
    text = raw.decode("utf-8", "replace")
    num_foreign = len(text) - len(text.encode("ascii", "ignore"))
    # Where most of it is UTF-8, a stray byte is an error to be shown, not another encoding.
    if 4 * text.count("\ufffd") <= num_foreign:
        return "utf-8"
    if 0 in raw:
        return _best(raw[:_SAMPLE_BYTES], path, _WIDE)
    # Digits say nothing of an encoding, and would drown the few words that do.
    found = islice(_FOREIGN_CELL.finditer(raw), _SAMPLE_BYTES)
    words = b" ".join(dict.fromkeys(cell[0] for cell in found))[: 4 * _SAMPLE_BYTES]
    guess = "cp1252" if _looks_western(words) else _best(words, path)
    example = words.decode(guess, "replace")[:40]
    warn(
        f"{path} is not UTF-8, and was read as {guess}, which gives {example!r}. If that is "
        f"wrong, name the encoding with {option('encoding')}."
    )
    return guess


def _looks_western(words: bytes) -> bool:
    """Accents come singly or in pairs. A few of them are too little for a detector to go on."""
    return not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words)


def _best(sample: bytes, path: Path, among: list[str] | None = None) -> str:
    match = charset_normalizer.from_bytes(sample, cp_isolation=among).best()
    if match is None:
        raise DataError(
            f"{path} is neither text in an encoding that could be detected, nor of a known format. "
            f"Save it as CSV, or name its encoding with {option('encoding')}."
        )
    return match.encoding
