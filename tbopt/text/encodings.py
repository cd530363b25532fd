"""Advice on the encoding of a text file that is not Unicode, and could not be read as it was guessed."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress

from tbopt.errors import ProblemError
from tbopt.text.files import FilePath, decode, read_bytes

# Windows' own forms, which hold characters that the standards of the same languages lack.
_ENCODINGS = {
    "cp932": "Japanese (Shift-JIS)",
    "euc-jp": "Japanese (EUC)",
    "gb18030": "simplified Chinese",
    "cp950": "traditional Chinese",
    "cp949": "Korean",
    "cp1251": "Cyrillic",
    "cp1250": "Central European",
    "cp1253": "Greek",
    "cp1254": "Turkish",
    "cp1256": "Arabic",
    "cp874": "Thai",
}
_SHOWN = 6


def encoding_advice(
    path: FilePath, stated: str | None, sought: Iterable[str], read: Callable[[str], object]
) -> str:
    """An encoding with which `read` succeeds, or else those that could be the file's own."""
    texts = _other_readings(path)
    foreign = [name.casefold() for name in sought if not name.isascii()]
    for encoding, text in texts.items():
        # Where all that is sought is ASCII, only dates such as 2020年1月 can depend on the encoding.
        if all(name in text.casefold() for name in foreign) if foreign else re.search(r"\d[年년]", text):
            with suppress(ProblemError):
                read(encoding)
                return f"The file seems to be {_ENCODINGS[encoding]} text: give --encoding {encoding}."
    if stated or not texts:
        return ""
    choices = ", ".join(f"{encoding} for {_ENCODINGS[encoding]}" for encoding in list(texts)[:_SHOWN])
    return f"The file is not UTF-8. If its text looks garbled, give --encoding, such as {choices}."


def _other_readings(path: FilePath) -> dict[str, str]:
    """For a text file that is not Unicode, its text under each common encoding that can decode it."""
    texts = {}
    with suppress(ProblemError):
        content = read_bytes(path)
        for encoding in _ENCODINGS if decode(content, "")[1] else ():
            with suppress(UnicodeDecodeError):
                texts[encoding] = content.decode(encoding)
    return texts
