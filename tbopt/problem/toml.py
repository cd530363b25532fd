r"""TOML as people type and paste it. A mistake is explained, and mended where possible to find the next.

`tomllib` gives the kind and place of an error only in its message, so that message is read here. LaTeX
between double quotes needs care too, since TOML reads the start of \beta or \nu as a control character.
"""

import re
import tomllib
from collections.abc import Iterator
from typing import Any

from tbopt.common import limits
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.toml_repairs import (
    STRING,
    TEXT_KEYS,
    has_deep_key,
    mend,
    outside_strings,
    parses,
    quote_keys,
)
from tbopt.text.quoting import INVISIBLE, MINUS_SIGNS, SPACES, pointing_at

_OUTSIDE_STRINGS: dict[int, str | None] = {
    **INVISIBLE,
    **dict.fromkeys(map(ord, SPACES), " "),
    **dict.fromkeys(map(ord, MINUS_SIGNS), "-"),
}
# How many characters may be parsed again in the search for further mistakes. It bounds the time taken.
_MOST_REPARSED = 2_000_000
_ESCAPE_LETTERS = {"\b": "b", "\f": "f", "\n": "n", "\r": "r", "\t": "t"}
# No label wants a backspace or a form feed. A tab or a line's end may be meant, unless it begins a command.
_ESCAPED_COMMAND = re.compile(
    r"[\b\f](?=[a-z])|\n(?=(?:u|eq?|abla)(?![a-z]))|\r(?=(?:ho|ight|ightarrow|m)(?![a-z]))"
    r"|\t(?=(?:au|heta|imes|ilde|ext|extbf|extit|extrm|o)(?![a-z]))"
)
# An escaped backslash, to pass over it, or a Greek letter whose start is a valid escape.
_ESCAPED_GREEK = re.compile(r"\\\\|\\((?:nu|rho|tau|theta)(?![^\W\d_])\w*)")


def read_toml(text: str, mistakes: Mistakes) -> dict[str, Any]:
    """The tables in `text`. A line that can be mended is noted in `mistakes`; any other raises."""
    if not text.isascii() or "\f" in text or "\v" in text:
        text = text.replace("\f", " ").replace("\v", " ")
        text = outside_strings(text, lambda code: code.translate(_OUTSIDE_STRINGS))
    if has_deep_key(text):
        raise mistakes.fatal("", f"a key is nested more than {limits.NESTING} deep. Shorten it.")
    reparsed = 0
    while True:
        strict = quote_keys(text)
        try:
            document = tomllib.loads(strict)
            break
        except tomllib.TOMLDecodeError as error:
            text = _explain(text, str(error), mistakes)
        except RecursionError:
            fault = f"lists or tables are nested more than {limits.NESTING} deep."
            raise mistakes.fatal("", f"{fault} Remove the extra brackets.") from None
        except ValueError:
            raise mistakes.fatal("", "a number has thousands of digits. Write it like 1.5e9.") from None
        reparsed += len(text)
        if reparsed > _MOST_REPARSED:
            mistakes.raise_any()
    _check_for_latex(strict, document, mistakes)
    _restore_labels(document)
    return document


def _explain(text: str, complaint: str, mistakes: Mistakes) -> str:
    """Report the mistake behind tomllib's `complaint`, and give `text` without it."""
    lines = text.split("\n")
    reason, _, place = complaint.rpartition(" (at ")
    numbers = [int(number) for number in re.findall(r"\d+", place)]
    number, column = numbers or _unfinished(lines, reason)
    line, where = lines[number - 1], f"line {number}"
    if numbers:
        column = _as_typed(line, column)
    if re.search(r"overwrite|twice|Duplicate|redefine|immutable", reason):
        if line.lstrip().startswith("["):
            advice = "this table is used twice. Put all of its entries under one heading."
            raise mistakes.fatal(where, advice + pointing_at(line, line.index("[")))
        inline = re.search(r"key '(.*)'", reason)
        name = inline[1] if inline else line.partition("=")[0].strip().strip("\"'")
        advice = f"'{name[:60]}' is used twice in one table. Remove or rename one." + pointing_at(line, 0)
        if not parses(line):
            raise mistakes.fatal(where, advice)
        mistakes.add(where, advice)
        lines[number - 1] = ""
    elif mended := mend(line):
        lines[number - 1], faults = mended
        remedy = f"Write: {mended[0].strip()}" if mended[0] else "Remove this line."
        advice = f"{'; '.join(faults)}. {remedy}"
        mistakes.add(where, advice + pointing_at(line, column - 1))
    else:
        advice = _general_advice(line, lines[max(0, number - 2)], reason)
        raise mistakes.fatal(where, advice + pointing_at(line, column - 1))
    return "\n".join(lines)


def _as_typed(line: str, column: int) -> int:
    """The column of `line` that is `column` once its keys are quoted."""
    passed = 0
    for character in quote_keys(line)[: column - 1]:
        passed += line[passed : passed + 1] == character
    return passed + 1


def _unfinished(lines: list[str], reason: str) -> tuple[int, int]:
    """The line and column to blame when the file ends too early."""
    filled = [number for number, line in enumerate(lines, 1) if line.strip()]
    opened = [number for number in filled if re.search("\"\"\"|'''", lines[number - 1])]
    single = [number for number in filled if STRING.sub("", lines[number - 1]).count("'") == 1]
    suspects = single if '"\'"' in reason else opened if "string" in reason else []
    number = max(suspects or filled, default=1)
    return number, len(lines[number - 1]) + 1


def _general_advice(line: str, previous: str, reason: str) -> str:
    """Advice on a line that no repair could mend."""
    code = STRING.sub("", line)
    if '"' in code or "'" in code or "Unterminated" in reason:
        return 'a quote is not closed. Close it on this line, or put """ round text that runs over several.'
    if code.count("{") > code.count("}"):
        return "a { ... } table must end on the line where it starts. Close it, or use a [table] heading."
    if "array" in reason or code.count("[") != code.count("]"):
        above = " on the line above" if previous.count("[") > previous.count("]") and "=" in code else ""
        return f"a list or heading{above} lacks a comma or its closing ]. Add it."
    if line.partition("#")[0].rstrip().endswith("="):
        return "the value is missing. Put a number or a quoted expression after the =."
    if "=" not in code:
        return "this is not a name = value line or a [table] heading. Put # before a comment."
    return (
        f"this is not valid TOML ({reason[:80]}). Write one name = value on each line: "
        "a name with no spaces, then a number with no units or text in straight quotes."
    )


def _restore_labels(document: dict[str, Any]) -> None:
    r"""Give the label "$\beta$" its backslash again."""
    labels = document.get("labels")
    if isinstance(labels, dict):
        labels |= {name: _restored(label) for name, label in labels.items() if isinstance(label, str)}


def _restored(label: str) -> str:
    def letter(match: re.Match[str]) -> str:
        before, after = label[: match.start()], label[match.end() :]
        in_mathematics = before.count("$") % 2 and "$" in after
        return "\\" + _ESCAPE_LETTERS[match[0]] if in_mathematics or match[0] in "\b\f" else match[0]

    return _ESCAPED_COMMAND.sub(letter, label)


def _check_for_latex(text: str, document: dict[str, Any], mistakes: Mistakes) -> None:
    r"""Note each "\nu" in a formula, if `nu` is declared. It would be a new line and `u`, likely a control.

    `document` is `text` as parsed. To learn which key a string belongs to, the text is parsed again with
    the line's number written beside each suspect.
    """
    declared = {key.partition("[")[0] for key, _ in _entries(document)}
    if not any(name in declared for name in _ESCAPED_GREEK.findall(text) if name):
        return
    line, counted = 1, 0

    def marked(string: re.Match[str]) -> str:
        def mark(match: re.Match[str]) -> str:
            nonlocal line, counted
            if not match[1] or match[1] not in declared:
                return match[0]
            place = string.start() + match.start()
            line, counted = line + text.count("\n", counted, place), place
            return rf"\u0000{line} {match[1]}\u0000"

        return _ESCAPED_GREEK.sub(mark, string[0]) if string[0].startswith('"') else string[0]

    try:
        marked_document = tomllib.loads(STRING.sub(marked, text))
    except tomllib.TOMLDecodeError:  # The suspect was in a key, which is refused as a name.
        return
    marked_document.pop("labels", None)
    for key, value in _entries(marked_document):
        if isinstance(value, str) and key not in TEXT_KEYS:
            for number, name in re.findall(r"\0(\d+) (\w+)\0", value):
                advice = f"LaTeX is not read here. Write {name}, without the backslash."
                mistakes.add(f"line {number}", advice)


def _entries(document: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Every value at any depth, with the nearest key."""
    queue = list(document.items())
    for key, value in queue:
        yield key, value
        if isinstance(value, dict):
            queue += value.items()
        elif isinstance(value, list):
            queue += [(key, item) for item in value]
