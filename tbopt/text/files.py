"""The one place where users' files are opened and decoded."""

import codecs
import gzip
import locale
import os
import re
import zlib
from pathlib import Path

from tbopt.common import limits
from tbopt.errors import ProblemError
from tbopt.text.quoting import printable
from tbopt.text.suggestions import closest

FilePath = str | os.PathLike[str]

_PACKAGE = Path(__file__).parent.parent
# A wheel carries the built-in problems inside the package; a checkout has them beside it.
BUILT_IN_FOLDER = _PACKAGE / "builtin" if (_PACKAGE / "builtin").is_dir() else _PACKAGE.parent / "problems"
# The real path of each file that this command or Python session has read, which nothing may then replace.
FILES_READ: set[str] = set()

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Without a mark, ASCII characters give these away by which of every four bytes are zero.
_ZERO_BYTES = {(1, 2, 3): "utf-32-le", (0, 1, 2): "utf-32-be", (1, 3): "utf-16-le", (0, 2): "utf-16-be"}
# The least share of zeros at one of those four places that is taken for a pattern, and not for chance.
_OFTEN_ZERO = 0.1
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Office document",
    b"\xd0\xcf\x11\xe0": "an old Office document",
    b"%PDF-": "a PDF",
    b"{\\rtf": "rich text",
}
# A one-letter name beyond ASCII, given a value: far likelier a Greek symbol than an accented vowel.
_GREEK_SYMBOL = re.compile(rb"""^[ \t]*["']?[\xc1-\xf9](?:[0-9_]\w*)?["']?[ \t]*=""", re.MULTILINE)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def read_text(path: FilePath, *, encoding: str | None = None) -> str:
    """The file's text, with `\\n` ending each line. The encoding is detected unless it is given."""
    return decode(read_bytes(path), os.fspath(path), encoding=encoding)[0]


def read_bytes(path: FilePath, limit: int | None = None, remedy: str = "remove what is not needed") -> bytes:
    """The file's content, unpacked if it is gzip, or a `ProblemError` that says why it cannot be had."""
    name, limit = printable(os.fspath(path)), limit or limits.FILE_BYTES
    try:
        file = Path(path).expanduser()
        if file.is_dir():
            raise IsADirectoryError
        with file.open("rb") as stream:
            zipped = file.suffix == ".gz" and stream.peek(2).startswith(b"\x1f\x8b")
            content = (gzip.GzipFile(fileobj=stream) if zipped else stream).read(limit + 1)
        FILES_READ.add(os.path.realpath(file))
    except IsADirectoryError:
        raise ProblemError(f"{name}: this is a folder. Name a file in it.") from None
    except FileNotFoundError:
        raise ProblemError(f"{name}: there is no such file. {_where_to_look(file)}") from None
    except (OSError, ValueError, RuntimeError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise ProblemError(
            f"{name}: cannot read the file ({reason}). Check its path and permissions."
        ) from None
    if len(content) > limit:
        raise ProblemError(
            f"{name}: the file is larger than the limit of {limit / 1e6:g} MB. "
            f"Check that it is the right file, or {remedy}."
        )
    return content


def decode(content: bytes, name: str, *, encoding: str | None = None) -> tuple[str, str | None]:
    """The text in `content`, and the code page if one had to be guessed. Messages quote `name`."""
    for signature, kind in _NOT_TEXT.items():
        if content.startswith(signature):
            raise ProblemError(f"{name}: this is {kind}, not plain text. Save it as plain text in UTF-8.")
    encoding = encoding or _unicode_encoding(content)
    try:
        text, code_page = (content.decode(encoding), None) if encoding else _unmarked(content)
    except LookupError:
        raise ProblemError(f"{name}: unknown encoding {encoding!r}. Try utf-8, cp1252 or cp1251.") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        raise ProblemError(
            f"{name}: line {line} is not valid {encoding}. Save the file again as UTF-8."
        ) from None
    if "\0" in text:
        raise ProblemError(f"{name}: this is not a text file. Save it as plain text in UTF-8.")
    # Some old Windows tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), code_page


def _unicode_encoding(content: bytes) -> str | None:
    """The Unicode encoding that a byte-order mark or a pattern of zero bytes shows, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    if b"\0" not in content:
        return None
    shares = [content[place::4].count(0) * 4 / len(content) for place in range(4)]
    if min(shares) > _OFTEN_ZERO:
        return None
    # The third byte of UTF-32 is nearly always zero, whatever the script, so compare with the fullest place.
    threshold = max(_OFTEN_ZERO, max(shares) / 3)
    return _ZERO_BYTES.get(tuple(place for place in range(4) if shares[place] > threshold))


def _unmarked(content: bytes) -> tuple[str, str | None]:
    """Decode as UTF-8 where that is valid, and otherwise in a Windows code page, which is returned too."""
    text = content.decode("utf-8", "surrogateescape")
    stray = len(_STRAY_BYTE.findall(text))
    if not stray:
        return text, None
    page = _code_page(content)
    if len(text) - len(text.encode("ascii", "ignore")) > 2 * stray:
        # Mostly UTF-8, with a few characters added by an editor that did not know it.
        mended = _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode(page, "replace"), text)
        return mended, page
    return content.decode(page, "replace"), page


def _code_page(content: bytes) -> str:
    """Guess a file's code page. On Windows, the likeliest is that of the computer."""
    if _GREEK_SYMBOL.search(content):
        return "cp1253"
    local = locale.getencoding()
    return local if local.startswith("cp") and local != "cp65001" else "cp1252"


def _where_to_look(file: Path) -> str:
    """Advice on a file that does not exist."""
    try:
        near = closest(file.name, (entry.name for entry in file.parent.iterdir() if entry.suffix))
    except OSError:
        return f"There is no folder '{file.parent}' either."
    return f"Did you mean '{file.with_name(near)}'?" if near else "Check its name and folder."
