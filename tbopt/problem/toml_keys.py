"""Keys that TOML wants in quotes and a problem file does not: `β`, `S[age]`, `contacts[age, age]`."""

import re

from tbopt.common import limits

# Strings and comments. An apostrophe after a letter or an index is a prime, as in S', and opens nothing.
STRING = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{3,5}'
    r"|'''(?:[^']++|'(?!''))*+'{3,5}"
    r'|(?<!\\)"(?:[^"\\\n]++|\\.)*+"'
    r"|(?<![\w\]])'[^'\n]*+'"
    r"|#[^\n]*",
    re.DOTALL,
)
INDEX = r"""\[[^\[\]{}"'#\\\n]*+\]"""
_PART = rf"""(?:[^\s.=,\[\]{{}}"'#\\“”‘’„]++(?:{INDEX})?+|"(?:[^"\\\n]++|\\.)*+"|'[^'\n]*+')"""
_DOTTED = rf"[ \t]*+{_PART}(?:[ \t]*+\.[ \t]*+{_PART})*+[ \t]*+"
# A heading, or a key with its equals sign. Strings and comments are matched so as to pass over them.
_KEY = re.compile(
    rf"(?P<key>^[ \t]*+\[\[?+{_DOTTED}(?=\]\]?+[ \t]*+(?:#|$))|(?<![^\n{{,]){_DOTTED}(?==))|{STRING.pattern}",
    re.DOTALL | re.MULTILINE,
)
_DEEP = re.compile(rf"(?<![^\n{{,])[ \t\[]*+(?:{_PART}[ \t]*+\.[ \t]*+){{{limits.NESTING}}}")


def quote_keys(text: str) -> str:
    """`text` with quotes round each key that lacks them. Nothing else is added or taken away."""
    return _KEY.sub(lambda found: re.sub(_PART, _quoted, found[0]) if found["key"] else found[0], text)


def has_deep_key(text: str) -> bool:
    """The standard library's parser takes quadratic time and memory over a key with very many dots."""
    return bool(_DEEP.search(STRING.sub(lambda found: "" if found[0][0] == "#" else '""', text)))


def _quoted(part: re.Match[str]) -> str:
    word = part[0]
    name = word.partition("[")[0]
    wanted = re.fullmatch(r"[\w-]+\[.*", word) or not (name.isascii() or name[0].isdigit())
    return f'"{word}"' if wanted and word[0] not in "\"'" else word
