"""Matching a table's cells and headings to the labels and the names of strata, however they are spelt."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, lru_cache

from tbopt.data.dates import words_in
from tbopt.data.sheets import CellValue, key_of, text_of

# The first and the last year of age. An open band has no last.
_Band = tuple[int, int | None]

_OF_AGE = re.compile(r"^(age[sd]?|y)(?![a-z])|(?<![a-z])(years?|yrs?|y|old|of age)(?![a-z])|\s")
# R's read.csv turns a heading's punctuation into points, so that [0,5) is X.0.5.
_BANDS: dict[str, Callable[..., _Band]] = {
    r"\[(\d+),(\d+)\)|x\.(\d+)\.(\d+)\.": lambda first, beyond: (first, beyond - 1),
    r"\((\d+),(\d+)\]": lambda before, last: (before + 1, last),
    r"(\d+)(?:[-–—−~t]|to)(\d+)|\[(\d+),(\d+)\]|x(\d+)\.(\d+)": lambda first, last: (first, last),
    r"(?:<|under|below|lessthan|lt|u)(\d+)": lambda beyond: (0, beyond - 1),
    r"(?:<=|≤|le)(\d+)": lambda last: (0, last),
    r"(\d+)(?:\+|plus|(?:and|or|&)(?:over|older|above|more|up))": lambda first: (first, None),
    r"(?:>=|≥|ge)(\d+)|\[(\d+),inf[)\]]|x?\.?(\d+)\.(?:inf\.)?": lambda first: (first, None),
    r"(?:>|over|above)(\d+)": lambda before: (before + 1, None),
}
# In a contact matrix, those whose contacts a row counts, and those they meet (Prem et al.: "cotactee").
OF_ROWS = re.compile(r"contactor|participant|respondent|^part.age|^age.group$|^var1$", re.IGNORECASE)
OF_COLUMNS = re.compile(r"con?tactee|age.of.contact|(contact|cnt).age", re.IGNORECASE)


@lru_cache(4096)
def band_of(text: str) -> _Band | None:
    """The ages in a band such as 0-4, 00-04, [0,5), "0 to 4 years", <5, 65+ or Y_GE65."""
    bare = _OF_AGE.sub("", re.sub(r"(?<=\d) (?=\d)", "-", key_of(text[:60])))
    for form, band in _BANDS.items():
        if match := re.fullmatch(form, bare):
            return band(*(int(number) for number in match.groups() if number))
    return None


def _letters(text: str) -> str:
    """A label without its case, its punctuation but for signs, and the X that R puts before a digit."""
    folded = unicodedata.normalize("NFKC", text).casefold()
    return " ".join(re.findall(r"[^\W_]+|[<>≤+]|-$", re.sub(r"^x(?=[0-9])", "", folded)))


class Axis:
    """A stratum as an index of a table."""

    def __init__(self, name: str, labels: Sequence[str]) -> None:
        self.name, self.labels, self.size = name, labels, len(labels)
        # From the strictest comparison to the loosest. One that makes two labels alike matches neither.
        self._places: dict[Callable[[str], Hashable], dict[Hashable, int | None]] = {}
        for key in (str, key_of, band_of, _letters):
            places = self._places[key] = {}
            for place, label in enumerate(labels):
                places[key(label)] = None if key(label) in places else place
        self.place = cache(self._place)

    def _place(self, cell: CellValue) -> int | None:
        """The position of the label in `cell`, if it holds one."""
        text = text_of(cell)
        matches = (places.get(form) for key, places in self._places.items() if (form := key(text)))
        return next((place for place in matches if place is not None), None)

    def share_in(self, cells: Iterable[CellValue]) -> float:
        """The share of the labels that are among the cells."""
        return len(set(map(self.place, set(cells))) - {None}) / self.size

    def named_by(self, heading: str) -> int:
        """2 for a heading that is the stratum's name, 1 for one such as AgeGrp that holds it, or else 0."""
        words, name = " ".join(words_in(heading)), " ".join(words_in(self.name))
        return 2 if key_of(heading) == key_of(self.name) else int(bool(name) and f" {name} " in f" {words} ")
