"""Repairs to TOML. Keys such as `β` and `S[age]` get their quotes silently, and other faults are named."""

import re
import tomllib
from collections.abc import Callable

from tbopt.common import limits
from tbopt.expressions.parser import ExpressionError, parse

# Strings and comments. An apostrophe after a letter or an index is a prime, as in S', and opens nothing.
STRING = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{3,5}'
    r"|'''(?:[^']++|'(?!''))*+'{3,5}"
    r'|(?<!\\)"(?:[^"\\\n]++|\\.)*+"'
    r"|(?<![\w\]])'[^'\n]*+'"
    r"|#[^\n]*",
    re.DOTALL,
)
_INDEX = r"""\[[^\[\]{}"'#\\\n]*+\]"""
_KEY_PART = rf"""(?:[^\s.=,\[\]{{}}"'#\\“”‘’„]++(?:{_INDEX})?+|"(?:[^"\\\n]++|\\.)*+"|'[^'\n]*+')"""
_DOTTED = rf"[ \t]*+{_KEY_PART}(?:[ \t]*+\.[ \t]*+{_KEY_PART})*+[ \t]*+"
# A heading, or a key with its equals sign. Strings and comments are matched so as to pass over them.
_KEY = re.compile(
    rf"(?P<key>^[ \t]*+\[\[?+{_DOTTED}(?=\]\]?+[ \t]*+(?:#|$))|(?<![^\n{{,]){_DOTTED}(?==))|{STRING.pattern}",
    re.DOTALL | re.MULTILINE,
)
_DEEP_KEY = re.compile(rf"(?<![^\n{{,])[ \t\[]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{limits.NESTING}}}")
# The keys whose text is prose or a file's name, and no formula.
TEXT_KEYS = ("name", "description", "source", "time_unit", "file")
# In characters. A longer line was not typed by hand, and the patterns below could be slow on it.
_LONGEST_MENDED = 2_000
_LITERALS = {"true": "true", "yes": "true", "false": "false", "no": "false", "inf": "inf", "infinity": "inf"}
# While a line is repaired, one of these letters (the Yi syllables) stands for each index. `S[age, 1]` is then
# a name like any other, whose brackets, commas and digits no repair takes for those of a list or a number.
_STAND_INS = range(0xA000, 0xA48D)
_STAND_IN = f"[{chr(_STAND_INS[0])}-{chr(_STAND_INS[-1])}]"
_STARRED = rf"^(\s*\w+?)({_STAND_IN}?)\^?\*(\s*=)"
_BACKSLASHED = r"""=(\s*)"([^"']*\\[^"']*)"(\s*(?:#.*)?)$"""

Repair = Callable[[str], str]


def quote_keys(text: str) -> str:
    """`text` with quotes round each key that lacks them. Nothing else is added or taken away."""
    return _KEY.sub(lambda match: re.sub(_KEY_PART, _quoted, match[0]) if match["key"] else match[0], text)


def has_deep_key(text: str) -> bool:
    """Whether a key has so many dots that `tomllib`, which is quadratic in them, must not see it."""
    return bool(_DEEP_KEY.search(STRING.sub(lambda match: "" if match[0][0] == "#" else '""', text)))


def _quoted(part: re.Match[str]) -> str:
    word = part[0]
    name = word.partition("[")[0]
    needs_quotes = re.fullmatch(r"[\w-]+\[.*", word) or not (name.isascii() or name[0].isdigit())
    return f'"{word}"' if needs_quotes and word[0] not in "\"'" else word


def outside_strings(text: str, change: Repair) -> str:
    """`text` with `change` applied to each stretch between its strings and comments."""
    parts, done = [], 0
    for string in STRING.finditer(text):
        parts += [change(text[done : string.start()]), string[0]]
        done = string.end()
    return "".join([*parts, change(text[done:])])


def parses(line: str) -> bool:
    try:
        tomllib.loads(quote_keys(line))
    except (ValueError, RecursionError):
        return False
    return True


def mend(line: str) -> tuple[str, list[str]] | None:
    """A valid line that says what `line` seems to mean, and the faults that were in it."""
    if len(line) > _LONGEST_MENDED or parses(line):
        return None
    faults = []
    line, indices = _without_indices(line)
    for fault, repair in _REPAIRS:
        repaired = repair(line)
        if repaired != line:
            line = repaired
            faults.append(fault)
            if parses(restored := line.translate(indices)):
                return restored, faults
    return None


def _without_indices(line: str) -> tuple[str, dict[int, str]]:
    """`line` with a letter in the place of each index, and the table that puts them back."""
    indices: dict[int, str] = {}
    unused = (code for code in _STAND_INS if chr(code) not in line)

    def stand_in(index: re.Match[str]) -> str:
        code = next(unused)
        indices[code] = index[0]
        return chr(code)

    return _in_code(rf"(?<=[\w)'’]){_INDEX}", stand_in)(line), indices


def _in_code(pattern: str, replacement: str | Callable[[re.Match[str]], str]) -> Repair:
    """A repair that substitutes outside strings and comments."""
    return lambda line: outside_strings(line, lambda code: re.sub(pattern, replacement, code))


def _in_line(pattern: str, replacement: str) -> Repair:
    return lambda line: re.sub(pattern, replacement, line)


def _quote_value(line: str) -> str:
    match = re.fullmatch(r"""([^=#]+=\s*)([^\s"'\[{#][^"#]*?)(\s*#.*|\s*)""", line)
    if match is None:
        return line
    key, value, comment = match.groups()
    words = not re.search(r"[^\w\s,.:;()'-]", value) and value[0].isalpha()
    sides = re.split(r"[<>=]=?|[≤≥]", value)
    return f'{key}"{value}"{comment}' if words or all(map(_is_expression, sides)) else line


def _quote_item(item: re.Match[str]) -> str:
    return f'"{item[0]}"' if not parses(f"x = {item[0]}") and _is_expression(item[0]) else item[0]


def _is_expression(text: str) -> bool:
    try:
        parse(text, functionals=True)
    except ExpressionError:
        # One with letters is still an expression, whose own mistake is explained once it is quoted.
        has_operator = re.search(r"[^\W\d].*[-+*/^]|[-+*/^].*[^\W\d]", text)
        return bool(has_operator) and not re.match(r"[\d.]+ +\w", text)
    return True


_REPAIRS: tuple[tuple[str, Repair], ...] = (
    ("a Markdown code fence is not part of the file", _in_line(r"^\s*(?:```|~~~)\w*\s*$", "")),
    ("curly quotes must be straight ones", _in_code("[“”„‟«»]", '"')),
    ("curly quotes must be straight ones", _in_code("[‘’‚]([^‘’]*)[‘’]", r'"\1"')),
    ("a comment starts with #", _in_code(r"(?:^|(?<=\s)|(?<=;))(?:%+|//)(?=\s*\S)|^\s*;", "#")),
    ("a line takes no semicolon or comma at its end", _in_line(r"^([^#]*?)\s*[;,](\s*(?:#.*)?)$", r"\1\2")),
    ("a value follows a single =", _in_line(r"^(\s*[\w.]+)\s*(?::=?|<-|==)\s*", r"\1 = ")),
    ("a value follows a single =", _in_code(r"(?<=[{,])(\s*\w+)\s*:\s*", r"\1 = ")),
    (
        "the key is the state's name alone",
        _in_line(
            rf"^(\s*)(?:d(\w+)(?:\(t\))?\s*/\s*dt|(\w+)(?:['’]|\([0t]\))+)({_STAND_IN}?\s*=)", r"\1\2\3\4"
        ),
    ),
    ("an index follows its name with no space", _in_line(rf"^(\s*[\w.]+) +({_INDEX}\s*=)", r"\1\2")),
    ("a name has only letters, digits and _", _in_line(_STARRED, r"\1_star\2\3")),
    ("a name has no spaces", _in_line(r"^(\s*[^\W\d]\w*) +(\w+\s*=)", r"\1_\2")),
    ("a list takes square brackets", _in_code(r"(bounds\s*=\s*)\((.*?)\)(?=\s*(?:[,}]|$))", r"\1[\2]")),
    (
        "a number has no thousands separators (and if that is a decimal comma, use a point)",
        _in_code(r"(?<==)\s*-?[1-9]\d{0,2}(?:[, ]\d{3})+(?![\d,])", lambda n: " " + re.sub("[, ]", "", n[0])),
    ),
    (
        "decimals take a point, not a decimal comma",
        # The comma in a pair or a call separates, and stays.
        _in_code(r"(\[[^\[\],]*,[^\[\],]*\]|\w\([^()]*\))|(?<=\d),(?=\d)", lambda match: match[1] or "."),
    ),
    ("a number needs a digit on each side of its point", _in_code(r"(?<![\w.])\.(?=\d)", "0.")),
    (
        "a number needs a digit on each side of its point",
        _in_code(r"(?<![\w.])(\d+)\.(?![\d.a-df-z])", r"\1.0"),
    ),
    ("a number has no leading zero", _in_code(r"(?<![\w.])(?<![eE][-+])0+(?=\d)", "")),
    (
        "a percentage is written as a fraction",
        _in_code(r"(\d+(?:\.\d+)?) *%", lambda n: f"{float(n[1]) / 100:.12g}"),
    ),
    (
        "the words are true, false and inf",
        _in_code(
            rf"(?i)\b(?:{'|'.join(_LITERALS)})(?=\s*(?:[,\]}}]|$))|∞",
            lambda w: _LITERALS.get(w[0].lower(), "inf"),
        ),
    ),
    ("a table takes no comma after its last entry", _in_code(r",(\s*\})", r"\1")),
    (
        "text with a backslash needs single quotes",
        _in_line(rf"^(\s*(?:{'|'.join(TEXT_KEYS)})\s*){_BACKSLASHED}", r"\1=\2'\3'\4"),
    ),
    (
        "LaTeX and other backslashes need single quotes round a label, and have no place in an expression",
        _in_line(_BACKSLASHED, r"=\1'\2'\3"),
    ),
    ("an expression or text needs quotes", _quote_value),
    (
        "an expression or name needs quotes",
        _in_code(r"(?<=[=\[, ])[^\s=,\[\]{}][^=,\[\]{}]*?(?=\s*[,\]}])", _quote_item),
    ),
)
