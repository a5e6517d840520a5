"""Turning a file's bytes into text."""

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

from svgeo._errors import InputError, listing, warn

# The mark of little-endian UTF-32 begins with that of UTF-16, so it needs no entry.
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257", "cp1258"]
# gb18030 contains GBK, which is cp936.
_OTHER_PAGES = [f"cp{n}" for n in (1251, 1253, 1255, 1256, 874, 932, 949, 950)] + ["gb18030"]
_CODE_PAGES = _LATIN_PAGES + _OTHER_PAGES
_DETECTOR_NAMES = {"cp950": "big5hkscs"}
# The second byte of an East Asian character may be an ASCII letter, but is never below these.
_WORD = re.compile(rb"[\x40-\xff]+")
_SAMPLE_WORDS = 2000
# The error handler "surrogateescape" turns each byte that is not UTF-8 into one of these.
_STRAY = re.compile("[\udc80-\udcff]")
_STRAYS_AS_CP1252 = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}


def not_text(source: str) -> InputError:
    return InputError(f"{source} is not a text table. Save it as CSV, or pass its encoding=.")


def decode(data: bytes, encoding: str | None, area_keys: Iterable[Any], source: str) -> str:
    """The text of a file. A byte-order mark overrules ``encoding``, and that overrules a guess."""
    declared = encoding
    if data.startswith(_BYTE_ORDER_MARKS):
        import chardet  # It takes a tenth of a second to import, and most files do not need it.

        declared = str(chardet.detect(data[:4])["encoding"]).lower().removesuffix("-sig")
    start = data[:2000]
    # In UTF-16, every ASCII character comes with a zero byte.
    if declared is None and start.count(0) > len(start) / 10:
        declared = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if declared is None and 0 in data:
        raise not_text(source)
    try:
        return data.decode(declared or "utf-8")
    except (LookupError, TypeError) as error:
        raise InputError(f"encoding={encoding!r} is not known. Use one like 'cp1252'.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding is not None or declared not in (None, "utf-8"):
            raise InputError(
                f"{source} is not valid {declared} text on line {line}. Save it again as UTF-8, "
                "or pass its encoding=."
            ) from error
    words = (match[0] for match in _WORD.finditer(data) if not match[0].isascii())
    sample = list(islice(words, _SAMPLE_WORDS))
    if declared or _is_mostly_utf8(sample):
        return _mend_utf8(data, source)
    return _decode_code_page(data, sample, area_keys, f"{source} is not UTF-8 text (line {line})")


def _is_mostly_utf8(words: list[bytes]) -> bool:
    """Text in a code page is valid UTF-8 only here and there, by chance."""
    texts = [word.decode("utf-8", "surrogateescape") for word in words]
    strays = [len(_STRAY.findall(text)) for text in texts]
    valid = sum(not character.isascii() for text in texts for character in text) - sum(strays)
    return 2 * strays.count(0) >= len(words) or valid > 3 * sum(strays)


def _mend_utf8(data: bytes, source: str) -> str:
    lines = data.decode("utf-8", "surrogateescape").split("\n")
    faulty = [i for i, line in enumerate(lines) if _STRAY.search(line)]
    lines = [line.translate(_STRAYS_AS_CP1252) for line in lines]
    warn(
        f"{source} is UTF-8 text with stray bytes on line {listing([i + 1 for i in faulty])}. "
        f"Those bytes were read as cp1252, which gives {lines[faulty[0]].strip()[:80]!r}. Check "
        "the text there, and correct it in the file."
    )
    return "\n".join(lines)


def _decode_code_page(
    data: bytes, sample: list[bytes], area_keys: Iterable[Any], fault: str
) -> str:
    """Decode with the code page in which most of the areas' names appear, or else the likeliest.

    chardet alone is not enough, since place names are too short to tell the Latin pages apart.
    """
    accented = list(islice((k for k in area_keys if isinstance(k, str) and not k.isascii()), 100))
    most = 0
    readings: dict[str, str] = {}
    for page in _likeliest_pages(sample):
        with suppress(UnicodeDecodeError):
            text = data.decode(page)
            folded = text.casefold()
            found = sum(key.strip().casefold() in folded for key in accented)
            if found > most:
                most, readings = found, {}
            if found == most and (found or not readings):
                readings.setdefault(text, page)
            if not accented:
                break
    if not readings:
        raise InputError(f"{fault}. Pass its code page, such as encoding='cp1250'.")
    text, page = next(iter(readings.items()))
    if not most or len(readings) > 1:
        first = next(i for i, character in enumerate(text) if not character.isascii())
        warn(
            f"{fault}, and was read as {page}, which gives "
            f"{text[max(first - 10, 0) : first + 10]!r}. Pass encoding={page!r} to confirm that, "
            "or the right code page."
        )
    return text


def _likeliest_pages(words: list[bytes]) -> list[str]:
    # Accents stand alone among plain letters; the characters of other scripts come in runs.
    if not any(re.search(rb"[\x80-\xff]{2}", word) for word in words):
        return _CODE_PAGES
    import chardet

    pages = {_DETECTOR_NAMES.get(page, page): page for page in _CODE_PAGES}
    guesses = chardet.detect_all(
        b" ".join(words), ignore_threshold=True, include_encodings=pages, compat_names=False
    )
    ranked = [pages[name] for guess in guesses if (name := guess["encoding"]) in pages]
    # Among the Latin pages, the commonest is a better guess than chardet's.
    if ranked and ranked[0] in _LATIN_PAGES:
        ranked.insert(0, "cp1252")
    return list(dict.fromkeys(ranked + _CODE_PAGES))
