"""All that is needed only to open the files of older releases. `tests/stored/` has such files."""

from tbopt.results.plain import Document

# A document that does not name its kind is of the first one whose keys it has. A new kind needs no entry.
_TELLING_KEYS = {
    "solution": "status costates states",
    "simulation": "policy states",
    "comparison": "direct sweep",
    "sensitivity": "derivatives control_derivatives",
    "robust": "risk nominal",
    "global": "sobol prcc",
    "scan": "grid rows",
    "strategies": "frontier rows",
    "tradeoff": "optimum burden rows",
    "analysis": "equilibria r0",
    "fit": "observations parameters",
    "derivation": "hamiltonian adjoints",
}


def with_kind(document: Document) -> Document:
    """The document with its key "kind", which is None if it holds no result."""
    kinds = (name for name, keys in _TELLING_KEYS.items() if document.keys() >= set(keys.split()))
    return document if "kind" in document else {**document, "kind": next(kinds, None)}


def with_all_keys(document: Document) -> Document:
    """The document with the keys that its release did not write yet, but for fields that have a default."""
    match document["kind"]:
        case "solution" | "simulation" | "sensitivity":
            return _with_decisions(document)
        case "comparison":
            methods = [method for method in ("direct", "sweep") if document[method]]
            return {**document, **{method: _with_decisions(document[method]) for method in methods}}
        case "fit":
            # The first release fitted by least squares alone.
            return {
                "likelihood": dict.fromkeys(document["observations"], "normal"),
                "dispersion": dict.fromkeys(document["observations"]),
                "profiles": {},
                **dict.fromkeys(("log_likelihood", "aic", "r0", "r0_interval", "draws")),
                **document,
            }
    return document


def _with_decisions(document: Document) -> Document:
    return {"decisions": {}, **document}
