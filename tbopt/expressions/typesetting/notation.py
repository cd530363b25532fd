"""How names are printed: `beta_star` as a starred beta, and `mu_S`, `psi1` and `S[old]` with subscripts."""

import html
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from tbopt.expressions.names import split_name
from tbopt.expressions.printing import number_text
from tbopt.expressions.typesetting.letters import GREEK_COMMANDS, latex_text

_GREEK = {command[1:]: letter for letter, command in GREEK_COMMANDS.items()}
# Names are normalised, which turns each of these variant letters into the ordinary one.
_ORDINARY_LETTERS = str.maketrans("ϵϕϑϱ", "εφθρ")
_ACCENTS = {"hat": "^", "bar": "¯", "tilde": "~"}
_RAISED = {"star": ("*", "∗"), "prime": (r"\prime", "′")}
# The key of the time at which a run starts, among the symbols. No problem can have a name with a space.
START = "start time"
# A script's width against that of the same letters on the line.
SCRIPT_SCALE = 0.75


@dataclass(frozen=True)
class Box:
    """A piece of mathematics in both languages. Its `width` is in half ems, about one digit each.

    Widths are estimates, which serve only to choose line breaks.

    `gap` is set where a line may break before the box: 0 at a relation, 1 between terms, 2 between
    factors, and 2 more for each bracket around it.
    """

    latex: str
    mathml: str
    width: float
    tall: bool = False
    raised: bool = False
    gap: int | None = None


class Notation:
    """The symbol of each of a problem's names, no two alike, and of names added later."""

    def __init__(self, names: Sequence[str], start: float = 0.0) -> None:
        start_text = number_text(start)
        self.symbols: dict[str, Box] = {START: Box(start_text, f"<mn>{start_text}</mn>", len(start_text))}
        self.substitutes: dict[str, str] = {}
        """The LaTeX for each name or label whose letters pdflatex lacks."""
        self._labels: dict[str, Box] = {}
        self._stems = {_stem(name) for name in names}
        self._taken: set[str] = set()
        for name in ["t", *names]:
            self.add(name)
        self.symbols.setdefault("pi", symbol("pi") if r"\pi" not in self._taken else _word("pi", r"\texttt"))
        ends = (symbol(name) for name in ("t_f", "t_end"))
        self.add("horizon", next((end for end in ends if end.latex not in self._taken), None))

    def add(self, name: str, box: Box | None = None) -> None:
        """Give `name` a symbol, by default its usual one, or another if that is taken or not in LaTeX."""
        box = box or self.entry(name)
        if box.latex in self._taken:
            box = _word(name, r"\texttt")
        if not box.latex.isascii():
            letter = self.unused(["z", "w", "y", "zeta", "chi"])
            substitute = symbol(f"{letter}_{len(self.substitutes) + 1}")
            box = replace(box, latex=substitute.latex, width=max(box.width, substitute.width), raised=False)
            self.substitutes[name] = box.latex
        self._taken.add(box.latex)
        self.symbols[name] = box

    def entry(self, name: str, running: Collection[str] = ()) -> Box:
        """A name with its indices as subscripts. Labels are upright, and the `running` indices are not."""
        family, indices = split_name(name)
        return symbol(family if indices else name, [self._index(index, running) for index in indices])

    def _index(self, index: str, running: Collection[str]) -> Box:
        offset = re.fullmatch(r"(.+?) ?([-+]) ?([0-9]+)", index)
        if index in running:
            return self.symbols.get(index) or _word(index)
        if offset and offset[1] in running:
            base, shift = self._index(offset[1], running), offset[2] + offset[3]
            mathml = f"{base.mathml}<mo>{offset[2].replace('-', '−')}</mo><mn>{offset[3]}</mn>"
            return Box(base.latex + shift, mathml, base.width + len(shift) + 0.6)
        if index not in self._labels:
            words = latex_text(index, None)
            if not words.isascii():
                words = self.substitutes[index] = rf"\#{len(self.substitutes) + 1}"
            extent = sum(1.5 if c.isupper() or c in "mw+<>%&" or not c.isascii() else 1.1 for c in index)
            latex = words if words.isdigit() else rf"\text{{{words}}}"
            self._labels[index] = Box(latex, f"<mtext>{html.escape(index)}</mtext>", extent)
        return self._labels[index]

    def fresh(self, letters: Iterable[str], count: int) -> list[str]:
        """Add so many names that are built on the first free letter, and numbered if there are several."""
        letter = self.unused(letters)
        names = [letter] if count == 1 else [f"{letter}_{i + 1}" for i in range(count)]
        for name in names:
            self._stems.add(_stem(name))
            self.add(name)
        return names

    def unused(self, letters: Iterable[str]) -> str:
        """The first of `letters` that none of the problem's names is built on."""
        choices = list(letters)
        while not (free := [letter for letter in choices if _stem(letter) not in self._stems]):
            choices = [choices[0] + choices[0][-1]]
        return free[0]


def symbol(name: str, indices: Sequence[Box] = ()) -> Box:
    """The symbol for a name, with its accents and scripts. `indices` are further subscripts."""
    stem, *parts = _parts(name)
    box, raised = _word(stem), [_RAISED[part] for part in parts if part in _RAISED]
    for mark in (part for part in parts if part in _ACCENTS):
        over = f'<mover accent="true">{box.mathml}<mo>{_ACCENTS[mark]}</mo></mover>'
        box = Box(rf"\{mark}{{{box.latex}}}", over, box.width)
    if lowered := [*(_word(part, r"\mathrm") for part in parts if part not in _RAISED | _ACCENTS), *indices]:
        latex, mathml = ",".join(b.latex for b in lowered), "<mo>,</mo>".join(b.mathml for b in lowered)
        box = subscripted(box, Box(latex, mathml, sum(b.width + 0.5 for b in lowered) - 0.5))
    if raised:
        latex, mathml = (" ".join(spellings) for spellings in zip(*raised, strict=True))
        over = f"<msup>{box.mathml}<mo>{mathml}</mo></msup>"
        box = Box(f"{box.latex}^{{{latex}}}", over, box.width + len(raised), raised=True)
    return box


def subscripted(base: Box, index: Box) -> Box:
    mathml = f"<msub>{base.mathml}<mrow>{index.mathml}</mrow></msub>"
    return Box(f"{base.latex}_{{{index.latex}}}", mathml, base.width + SCRIPT_SCALE * index.width + 0.1)


def _parts(name: str) -> list[str]:
    """A name's stem, then its subscripts and marks."""
    stem, *parts = name.split("_")
    if not all([stem, *parts]):
        return [name]
    letters = "|".join(sorted([*_GREEK, *GREEK_COMMANDS], key=len, reverse=True))
    split = re.fullmatch(r"(\D+)([0-9]+)", stem) or (
        None if stem in _GREEK else re.fullmatch(rf"({letters})([A-Z]\w?|(?<=[^a-z])\w+)", stem)
    )
    return [*split.groups(), *parts] if split else [stem, *parts]


def _stem(name: str) -> str:
    """The letter or word on which a name is built, so that `beta1`, `β` and `beta_star` have the same."""
    stem = _parts(name.partition("[")[0])[0]
    return _GREEK.get(stem, stem).translate(_ORDINARY_LETTERS)


def _word(word: str, font: str = r"\mathit") -> Box:
    """A number, a letter or a whole word. Only in typewriter type is a Greek letter's name spelt out."""
    if word.isascii() and word.isdigit():
        return Box(word, f"<mn>{word}</mn>", len(word))
    literal = font == r"\texttt"
    letter = word if literal else _GREEK.get(word, word)
    upright = ' mathvariant="normal"' if letter in GREEK_COMMANDS and letter.isupper() else ""
    mathml = f"<mtext>{html.escape(word)}</mtext>" if literal else f"<mi{upright}>{html.escape(letter)}</mi>"
    width = sum(1.6 if c.isupper() or c in "mwω" or ord(c) > 0x2E80 else 1.1 for c in letter)
    if not literal and len(letter) == 1 and (letter.isascii() or letter in GREEK_COMMANDS) and letter != "_":
        return Box(GREEK_COMMANDS.get(letter, letter), mathml, width)
    if not literal and letter.isascii() and letter.isalnum():
        return Box(f"{font}{{{letter}}}", mathml, width)
    font = font if literal else r"\textit"
    return Box(f"{font}{{{latex_text(letter, None)}}}", mathml, width)
