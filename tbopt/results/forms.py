"""The form that the studies' results share in JSON."""

from typing import TYPE_CHECKING, Any

from tbopt.results.plain import plain
from tbopt.version import FORMAT, __version__

if TYPE_CHECKING:
    from tbopt.problem import Problem


def fields_of(result: object, names: str) -> dict[str, Any]:
    """The attributes that `names` lists, between spaces, as strict JSON data."""
    return {name: plain(getattr(result, name)) for name in names.split()}


def document_of(result: object, problem: "Problem", names: str) -> dict[str, Any]:
    """`fields_of`, after the keys that say what wrote them."""
    return {"format": FORMAT, "version": __version__, "problem": problem.name, **fields_of(result, names)}
