"""Results for people: figures, files and the HTML report."""

# Control characters but for tab and newline, and the marks that reorder a line or break it unseen.
_UNPRINTABLE = (
    *range(0x09),
    *range(0x0B, 0x20),
    *range(0x7F, 0xA0),
    *range(0x2028, 0x202F),
    *range(0x2066, 0x206A),
)
_CODES = {code: ascii(chr(code))[1:-1] for code in _UNPRINTABLE}


def printable(text: str) -> str:
    """`text` with every character that would command a terminal or spoil an SVG shown as its code."""
    return text.replace("\r\n", "\n").translate(_CODES)
