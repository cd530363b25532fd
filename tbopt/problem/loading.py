"""Finding a problem by its built-in name or its path."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from tbopt.common.interrupts import interruptible
from tbopt.errors import ProblemError
from tbopt.problem.mistakes import Mistakes
from tbopt.problem.problem import Problem, build
from tbopt.problem.toml import read_toml
from tbopt.text.files import BUILT_IN_FOLDER, decode, read_bytes, read_text
from tbopt.text.quoting import described
from tbopt.text.suggestions import closest, offer


@dataclass(frozen=True)
class BuiltIn:
    """A built-in problem, as `problems` lists it."""

    name: str
    description: str
    source: str
    scenarios: tuple[str, ...]
    default_scenario: str | None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"scenarios": list(self.scenarios)}


@interruptible
def load(name_or_path: str | os.PathLike[str], scenario: str | Sequence[str] | None = None) -> Problem:
    """A built-in problem or a problem file, with one or more scenarios merged over it in order.

    With no `scenario`, the file's `default_scenario` applies. Bad input raises `ProblemError`.
    """
    path, origin = _locate(name_or_path), os.fspath(name_or_path)
    text, code_page = decode(read_bytes(path), origin)
    mistakes = Mistakes(origin)
    problem = build(read_toml(text, mistakes), scenario, mistakes, path.stem, path.parent)
    if code_page is None or str(problem.to_dict()).isascii():
        return problem
    warning = (
        f"The file is not UTF-8, so it was read as {code_page}. If a letter looks wrong, save it as UTF-8."
    )
    return replace(problem, warnings=(*problem.warnings, warning))


@interruptible
def problems() -> tuple[BuiltIn, ...]:
    """The built-in problems, by name."""
    return tuple(map(_built_in, _built_in_names()))


def _built_in(name: str) -> BuiltIn:
    data = read_toml(source_text(name), Mistakes(name))
    scenarios = tuple(data.get("scenarios", ()))
    return BuiltIn(name, data["description"], data["source"], scenarios, data.get("default_scenario"))


def source_text(name_or_path: str | os.PathLike[str]) -> str:
    """The text of a problem's file, comments and all."""
    return read_text(_locate(name_or_path))


def _built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN_FOLDER.iterdir() if path.suffix == ".toml")


def _locate(name_or_path: str | os.PathLike[str]) -> Path:
    """The path of a problem. A built-in name wins, so that a folder of results cannot hide it."""
    if not isinstance(name_or_path, str | os.PathLike):
        raise ProblemError(
            f"a problem is named by a built-in name or a path, not {described(name_or_path)}. "
            "For tables, use Problem.from_dict."
        )
    names = _built_in_names()
    if name_or_path in names:
        return BUILT_IN_FOLDER / f"{name_or_path}.toml"
    path = Path(name_or_path)
    # Unlike `Path.exists`, this never raises, whatever the name.
    if os.path.lexists(path) or len(path.parts) > 1:
        return path
    near = closest(path.stem, names)
    if os.path.lexists(f"{path}.toml"):
        near = f"{path}.toml"
    elif path.suffix and not near:
        return path
    quoted, advice = described(os.fspath(name_or_path)), offer(near, "built-in problems", names)
    raise ProblemError(f"{quoted} is neither a file nor a built-in problem. {advice}")
