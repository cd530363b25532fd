"""The tables and keys that a problem may have, and the merging of scenarios over them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from tbopt.common import limits
from tbopt.expressions.names import NAME, RESERVED, canonical, normalise, one_or_many, split_name
from tbopt.problem.mistakes import Mistakes
from tbopt.text.quoting import described, plain
from tbopt.text.suggestions import closest, offer, suggestion
from tbopt.version import FORMAT

Entries = dict[str, Any]

TEXTS = ("name", "description", "source", "time_unit")
# The keys of these tables are the names that formulas use.
DECLARING_TABLES = ("parameters", "states", "controls", "decisions", "series", "definitions")
_USING_TABLES = ("dynamics", "objective", "constraints", "outputs", "epidemiology", "noise")
FORMULA_TABLES = (*DECLARING_TABLES, *_USING_TABLES)
_TABLES = ("strata", *FORMULA_TABLES, "history", "targets", "uncertainty", "strategies", "labels")
_SCENARIO_KEYS = (*TEXTS, "start_time", "horizon", "order", *_TABLES)
TOP_KEYS = ("format", "default_scenario", *_SCENARIO_KEYS, "scenarios")
MOST_ENTRIES = {"states": limits.STATES, "controls": limits.CONTROLS, "decisions": limits.CONTROLS}
_FIXED_KEYS = {
    "objective": ("running", "terminal", "total", "sense"),
    "epidemiology": ("infected", "new_infections"),
    "history": ("start_time", "equilibrium", "decisions"),
}
_RULE_KEYS = {
    "controls": ("bounds", "baseline", "hold", "max_change", "off"),
    "decisions": ("bounds", "baseline", "off"),
}
# Words that other tools and papers use for our keys, too unlike them to be found by spelling.
_SYNONYMS = {
    "dynamics": ("equations", "odes", "model"),
    "states": ("initial", "initial_conditions", "initial_values", "compartments", "variables"),
    "parameters": ("constants",),
    "objective": ("cost",),
    "horizon": ("T", "tf", "final_time"),
    "start_time": ("t0", "start_year", "initial_time"),
    "strata": ("groups", "indices", "dimensions"),
    "order": ("fractional_order", "caputo", "caputo_order"),
    "name": ("title",),
    "terminal": ("final",),
    "running": ("integrand",),
    "bounds": ("lower", "upper", "min", "max", "range"),
    "max_change": ("rate_limit", "max_rate", "max_step", "ramp"),
}
# The deepest real entry is a scenario's parameter with several indices, given as nested lists.
_DEEPEST = 10


def tidy(data: Mapping[str, Any], mistakes: Mistakes) -> tuple[Entries, dict[str, Entries]]:
    """The problem without its scenarios, and each scenario: plain copies, with known keys only."""
    _check_format(_copy(data.get("format", FORMAT), "format.", mistakes, 0), mistakes)
    base = _layer({key: value for key, value in data.items() if key != "scenarios"}, "", TOP_KEYS, mistakes)
    scenarios = {}
    for name, changes in table(data.get("scenarios", {}), "scenarios", mistakes).items():
        where = f"scenarios.{name}"
        scenarios[str(name)] = _layer(table(changes, where, mistakes), f"{where}.", _SCENARIO_KEYS, mistakes)
    if any(layer.get("strata") for layer in (base, *scenarios.values())):
        base = _with_canonical_keys(base, "", mistakes)
        for name, changes in scenarios.items():
            scenarios[name] = _with_canonical_keys(changes, f"scenarios.{name}.", mistakes)
    return base, scenarios


def _with_canonical_keys(entries: Entries, prefix: str, mistakes: Mistakes) -> Entries:
    """Give I[port, 1] and I[port,1] one spelling. Without strata, an output may have any such name."""
    respelt: Entries = {}
    for key, value in entries.items():
        if (name := canonical(key)) in respelt:
            mistakes.add(prefix + name, f"is given twice, as '{key}' is the same name. Remove or rename one.")
        if isinstance(value, dict):
            value = _with_canonical_keys(value, f"{prefix}{name}.", mistakes)
        respelt[name] = value
    return respelt


def table(value: Any, where: str, mistakes: Mistakes) -> Entries:
    """`value` if it is a table, or else an empty one and a mistake."""
    if isinstance(value, Mapping):
        return dict(value)
    mistakes.add(where, f"must be a table, not {described(value)}. Write [{where}], then name = value lines.")
    return {}


def choose(
    requested: str | Sequence[str] | None, base: Entries, scenarios: Mapping[str, Entries], mistakes: Mistakes
) -> tuple[str, ...]:
    """The scenarios to apply: those asked for, or else the file's default."""

    def existing(names: Any, where: str) -> tuple[str, ...]:
        listed = one_or_many(names)
        for name in listed:
            if name not in scenarios:
                mistakes.add(where, f"there is no scenario '{name}'. {_scenario_advice(name, scenarios)}")
        return tuple(name for name in listed if name in scenarios)

    default = existing(base.get("default_scenario"), "default_scenario")
    return existing(requested, "") or default


def merge(
    base: Entries, scenarios: Mapping[str, Entries], chosen: Sequence[str], mistakes: Mistakes
) -> Entries:
    """`base` with the chosen scenarios laid over it in order, table by table and key by key."""

    def overlay(below: Entries, above: Entries, prefix: str, scenario: str) -> Entries:
        merged = dict(below)
        for written, value in above.items():
            for key in _keys_meant(written, below):
                if isinstance(value, dict) and not _replaces(prefix, value):
                    inner = below[key] if isinstance(below.get(key), dict) else {}
                    # Values by label replace a file, and another choice within it does not.
                    chooses = prefix in ("series.", "targets.") or set(value) <= {"where", "column", "sheet"}
                    inner = {} if "file" in inner and not chooses else inner
                    merged[key] = overlay(inner, value, f"{prefix}{key}.", scenario)
                else:
                    merged[key] = value
                    mistakes.scenario_of[prefix + key] = scenario
        return merged

    for name in chosen:
        _check_controls_exist(base, scenarios[name], name, mistakes)
        base = overlay(base, scenarios[name], "", name)
    declared = [base.get(key, ()) for key in DECLARING_TABLES]
    if any("pi" in names or "π" in names for names in declared):
        return base
    return base | {key: _spell_pi(base[key]) for key in ("horizon", *FORMULA_TABLES) if key in base}


def _keys_meant(key: str, below: Entries) -> list[str]:
    """The keys of `below` that a scenario's key changes. A bare name means all those of its family."""
    return [key] if key in below else [name for name in below if name.startswith(f"{key}[")] or [key]


def _replaces(prefix: str, table: Entries) -> bool:
    """Whether a scenario's table, such as a distribution, replaces the old one instead of merging with it."""
    if prefix in ("series.", "targets."):
        return "file" in table or "times" in table
    return prefix == "uncertainty." or (prefix in ("parameters.", "states.") and "file" in table)


def _spell_pi(entry: Any) -> Any:
    """`entry` with `pi` for a pasted `π`."""
    if isinstance(entry, dict):
        return {key: _spell_pi(value) for key, value in entry.items()}
    if isinstance(entry, list):
        return [_spell_pi(value) for value in entry]
    if isinstance(entry, str) and ("π" in entry or "𝜋" in entry):
        return re.sub(NAME, lambda word: "pi" if normalise(word[0]) == "π" else word[0], plain(entry))
    return entry


def _check_controls_exist(base: Entries, changes: Entries, scenario: str, mistakes: Mistakes) -> None:
    """Report and drop a scenario's new control that has no bounds, which can only be a misspelt name."""
    controls = base.get("controls", {})
    families = {split_name(name)[0] for name in controls}
    for name, entry in list(changes.get("controls", {}).items()):
        if split_name(name)[0] not in families and isinstance(entry, dict) and "bounds" not in entry:
            advice = f"there is no control '{name}'. {suggestion(name, controls)} A new one needs bounds."
            mistakes.add(f"scenarios.{scenario}.controls.{name}", advice)
            del changes["controls"][name]


def _scenario_advice(name: str, scenarios: Mapping[str, Entries]) -> str:
    if not scenarios:
        return "This problem has none: add a [scenarios.NAME] table, or leave the scenario out."
    return offer(closest(name, scenarios), "scenarios", scenarios)


def _check_format(version: Any, mistakes: Mistakes) -> None:
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        mistakes.add("format", f"must be a whole number, not {described(version)}. Write format = {FORMAT}.")
    elif version > FORMAT:
        # A newer file's other keys would only be reported as mistakes that they are not.
        message = f"the file has format {described(version)}, and this tbopt reads up to {FORMAT}."
        raise mistakes.fatal("format", f"{message} Please upgrade tbopt.")


def _layer(data: Mapping[str, Any], prefix: str, keys: Sequence[str], mistakes: Mistakes) -> Entries:
    """A plain copy of the file's own tables or of one scenario's, with allowed keys only."""
    layer = _allowed_entries(_copy(data, prefix, mistakes, 0), prefix, keys, mistakes)
    for key in _TABLES:
        if key in layer:
            layer[key] = table(layer[key], prefix + key, mistakes)
    for key, allowed in _FIXED_KEYS.items():
        if key in layer:
            layer[key] = _allowed_entries(layer[key], f"{prefix}{key}.", allowed, mistakes)
    if isinstance(layer.get("horizon"), dict):
        layer["horizon"] = _allowed_entries(layer["horizon"], f"{prefix}horizon.", ("bounds",), mistakes)
    for key, allowed in _RULE_KEYS.items():
        for name, rule in layer.get(key, {}).items():
            if isinstance(rule, dict):
                layer[key][name] = _allowed_entries(rule, f"{prefix}{key}.{name}.", allowed, mistakes)
    return layer


def _allowed_entries(entries: Entries, prefix: str, allowed: Sequence[str], mistakes: Mistakes) -> Entries:
    """The entries with allowed keys. A misspelt table is read as meant, so that it counts as one mistake."""
    accepted = {key: value for key, value in entries.items() if key in allowed}
    for key, value in entries.items():
        if key in allowed:
            continue
        synonyms = [name for name in allowed if key in _SYNONYMS.get(name, ())]
        meant = synonyms[0] if synonyms else closest(key, allowed)
        if prefix and key in TOP_KEYS:
            advice = "It belongs at the top of the file, above the first [table]."
        elif "parameters" in allowed and meant is None and not isinstance(value, dict):
            advice = f"A parameter goes in [{prefix}parameters]. {suggestion(key, allowed)}"
        else:
            advice = f"Did you mean '{meant}'?" if meant else suggestion(key, allowed)
        mistakes.add(prefix + key, f"unknown {'table' if isinstance(value, dict) else 'key'}. {advice}")
        if meant is not None and isinstance(value, dict) == (meant in _TABLES) and meant != "bounds":
            accepted.setdefault(meant, value)
    return accepted


def _copy(value: Any, prefix: str, mistakes: Mistakes, depth: int) -> Any:
    """`value` in Python's own types, with normalised keys. `None` stands for an entry left out."""
    if type(value) in (str, float, int, bool):
        return value
    if depth > _DEEPEST:
        raise mistakes.fatal(prefix.rstrip("."), "is nested too deeply. Remove the extra brackets.")
    if isinstance(value, Mapping):
        copy = {}
        for key, entry in value.items():
            name = normalise(str(key))
            if name in copy:
                message = f"is given twice, as '{key}' is the same name. Remove or rename one."
                mistakes.add(prefix + name, message)
            if entry is not None:
                copy[name] = _copy(entry, f"{prefix}{name}.", mistakes, depth + 1)
        return copy
    if isinstance(value, list | tuple):
        return [_copy(entry, prefix, mistakes, depth + 1) for entry in value]
    # NumPy's numbers, strings and arrays, without importing NumPy.
    return value.tolist() if hasattr(value, "tolist") else value


def _name_fault(name: str, declared: Mapping[str, str]) -> str | None:
    """Why `name` cannot be declared, if it cannot. `declared` has the table of each earlier name."""
    if name == "horizon":
        return "'horizon' is reserved for the final time. Set it above the first [table]."
    if name in RESERVED:
        return f"'{name}' is reserved for time. Choose another name."
    if split_name(name)[1]:
        return (
            f'\'{name}\' has an index, but there are no strata. Add [strata], as in age = ["young", "old"].'
        )
    if not name.isidentifier():
        advice = "Use letters, digits and _, with no digit first, as in S or beta_star."
        return f"'{name}' cannot be a name. {advice}"
    if name in declared:
        return f"'{name}' is used twice: it is in [{declared[name]}] too. Rename one."
    return None


def check_declarations(document: Entries, mistakes: Mistakes, *, stratified: bool) -> None:
    """Check that the declared names are valid, distinct and not too many."""
    for key, limit in MOST_ENTRIES.items():
        if (count := len(document.get(key, ()))) > limit:
            message = f"there are {count:,} {key}, and the limit is {limit:,}. Merge some groups."
            raise mistakes.fatal(key, message)
    if not document.get("states"):
        message = "there are none. List each under [states] with its initial value, as in S = 990."
        mistakes.add("states", message)
    declared: dict[str, str] = {}
    for key in DECLARING_TABLES:
        for name in document.get(key, ()):
            if fault := _name_fault(split_name(name)[0] if stratified else name, declared):
                mistakes.add(f"{key}.{name}", fault)
            declared.setdefault(name, key)
    if "objective" in document.get("outputs", ()):
        mistakes.add("outputs.objective", "every result already reports its objective. Choose another name.")
    for key in ("outputs", "constraints"):
        for name in document.get(key, ()):
            if not name.strip() or not name.isprintable():
                mistakes.add(key, f"{described(name)} cannot be a name. Use visible characters on one line.")
