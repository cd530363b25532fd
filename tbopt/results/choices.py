"""The types of the choices that every `plot` takes. docs/reference/figures.md says what they mean."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

Show: TypeAlias = str | Sequence[str] | Mapping[str, str] | None
Width: TypeAlias = float | str | None
