"""Why a text is not an expression, where, and what was probably meant. Texts here have been made `plain`."""

import re

from tbopt.expressions.functions import FUNCTIONALS, FUNCTIONS
from tbopt.expressions.names import NAME, NUMBER, normalise
from tbopt.expressions.tree import DELAYED, Call, Name, Number, SumOver
from tbopt.text.quoting import SUPERSCRIPTS
from tbopt.text.suggestions import closest

# Characters read on each side of a mistake: room for a name, and a bound on the time that patterns take.
_CONTEXT = 60
_PAIRS = {"(": ")", "[": "]", "{": "}"}
_ARITIES = {1: "one argument", 2: "two arguments"}
# How many arguments each may have, and how it is written.
_TIMED_CALLS = {
    "at": ((2,), "at takes an expression and a time, as in at(I, 5)."),
    "integral": ((1, 3), "integral takes one argument, or that and two times, as in integral(I, 2, 5)."),
}
_DECIMAL_COMMA = r"(?<![\w.])([0-9]+),([0-9]+)"
SWITCH_ADVICE = "For a switch in time, write step(t - 5) for t >= 5, and 1 - step(t - 5) for t < 5."
_SUM_ADVICE = "A sum over a stratum of [strata] is written sum(I[a] for a in age)."
# What other languages write for a choice, a step and a table, and our spelling of each.
_FOREIGN_FORMS = {
    r"(?:if|ifelse|if_else|iif|where|piecewise|select)(?= *\()|if(?= +\w)": (
        "there is no '{}'. For a until t = 5 and b from then on, write a + (b - a)*step(t - 5). "
        "For a choice that depends on a state, use min, max or tanh."
    ),
    r"(?:heaviside|unitstep|sign)(?= *\()": (
        "there is no function '{}'. Write step(t - 5), which is 0 before t = 5 and 1 from then on."
    ),
    r"(?:interp|interp1d?|interpolate|approx|approxfun|lookup)(?= *\()": (
        "there is no function '{}'. Put the table under [series], as in "
        "rate = {{ times = [0, 5], values = [1, 2] }}, and write rate here."
    ),
}
_SIGN_ADVICE = {
    "“”‘’„": "curly quotes do not belong inside an expression. Keep one pair of straight quotes round it.",
    "\"'′": "quotes and primes do not belong inside an expression. Use a state's name alone.",
    "\\\b$": "LaTeX is not read here. Write beta*S/N, with no backslashes or dollar signs.",
    "<>=≠!": "an expression holds no = or comparison. Write one side; limits go in [constraints]. "
    + SWITCH_ADVICE,
    "%": "write a percentage as a fraction: 0.05 for 5%. For a remainder, write mod(t, 7).",
    ";": "remove the semicolon. A function's arguments are separated by commas.",
    "#": "a comment cannot be inside the quotes. Move it after them.",
    "|": "write abs(x) for |x|.",
    "√": "write sqrt(x) for a square root.",
    "∫": "write integral(x), in an output or a constraint. objective.running is integrated as it stands.",
    "∞": "only a control's bounds can be infinite.",
    ".": "a point belongs only in a number. Write * and / without one, and exp(x) with no prefix.",
}
_OTHER_FUNCTIONS = {
    "ln": "Write log(x): it is the natural logarithm.",
    "log10": "Write log(x)/log(10).",
    "log2": "Write log(x)/log(2).",
    "pow": "Write x^y.",
    "ceil": "Write -floor(-x).",
    "round": "Write floor(x + 0.5).",
    "rem": "Write mod(x, y).",
    "erfc": "Write 1 - erf(x).",
    "tan": "Write sin(x)/cos(x).",
    "sinh": "Write (exp(x) - exp(-x))/2.",
    "cosh": "Write (exp(x) + exp(-x))/2.",
}


def stray_character(source: str) -> int | None:
    """The place of the first character beyond ASCII that can be in neither a name nor a power."""
    for match in re.finditer(r"[^\x00-\x7f]", source):
        if match[0] not in SUPERSCRIPTS and not f"x{normalise(match[0])}".isidentifier():
            return match.start()
    return None


def explain(source: str, position: int) -> tuple[str, int]:
    """The mistake that stopped the parser at `position`, and the place to point at."""
    before, after = source[:position][-_CONTEXT:].rstrip(), source[position:][:_CONTEXT]
    if not source:
        return "the expression is empty. Write 0 if that is what you mean.", 0
    if foreign := _foreign_form(source):
        return foreign
    if re.match(r"for +\w+ +in\b", after):
        return _SUM_ADVICE, position
    for signs, advice in _SIGN_ADVICE.items():
        if after and after[0] in signs and not re.match(r"\.[0-9]", after):
            return advice, position
    if (not after or after[0] in ")]}") and (unmatched := _unmatched_bracket(source)):
        return unmatched
    if after.startswith(","):
        if re.search(r"[0-9]$", before) and re.match(r",[0-9]", after):
            return "numbers take a point, not a decimal comma, and no separators: 0.5, 12000.", position
        *names, last = (name for name, row in FUNCTIONS.items() if row.arity > 1)
        return f"a comma only separates the arguments of {', '.join(names)} and {last}. Remove it.", position
    left = re.search(rf"(?:{NAME}|{NUMBER}|[)\]}}{SUPERSCRIPTS}])$", before)
    right = re.match(rf"{NAME}|{NUMBER}|[(\[{{]", after)
    if left and right and stray_character(after[0]) is None:
        indexed = left[0].isidentifier() and left[0] not in FUNCTIONS and re.match(r"\[[\w ,]+\]", after)
        hint = " For an index, declare its stratum under [strata]." if indexed else ""
        return _missing_operator(left[0], right[0]) + hint, position
    if not after or after[0] in "+-*/^)]}" + SUPERSCRIPTS:
        place = f"after '{before[-1]}'" if before else f"before '{after[0]}'"
        return f"a number or a name is missing {place}. Add one, or remove the sign.", position
    advice = "Use names, numbers, brackets and + - * / ^."
    return f"'{after[0]}' has no meaning in an expression. {advice}", position


def wrong_call(call: Call, source: str, functionals: bool) -> str | None:
    """What is wrong with `call`, if anything."""
    name, count = call.function, len(call.arguments)
    if isinstance(call, SumOver):
        return None if name == "sum" else f"only sum takes 'for'. {_SUM_ADVICE}"
    if name == DELAYED:
        return None
    if name == "at" and count == 1:
        return f"{_TIMED_CALLS[name][1]} To multiply, write at*(...)."
    if name == "at" and not functionals:
        return "at(...) belongs only in [outputs] and [constraints], and in objective.total."
    if name in FUNCTIONALS and not functionals:
        return (
            f"{name}(...) belongs only in [outputs] and [constraints], and in objective.total. Leave it out: "
            "objective.running is integrated as it stands, and objective.terminal is taken at the final time."
        )
    if name not in FUNCTIONS and name not in FUNCTIONALS:
        return unknown_function(call, (*FUNCTIONS, *FUNCTIONALS) if functionals else tuple(FUNCTIONS))
    row = FUNCTIONS.get(name)
    if row is None or not row.variadic:
        arity = row.arity if row else 1
        comma = " Decimals take a point: 0.5, not 0,5." if re.search(_DECIMAL_COMMA, source) else ""
        if name in _TIMED_CALLS:
            counts, usage = _TIMED_CALLS[name]
            return None if count in counts else usage + comma
        return None if count == arity else f"{name} takes {_ARITIES[arity]}, not {count}.{comma}"
    if count == 1:
        over_time = " For the largest value over time, write peak(...)." if functionals else ""
        return f"{name} takes two or more arguments, as in {name}(x, 0).{over_time}"
    # min(S, 0,5) parses, but its uneven spacing shows that the last two arguments are one number.
    for pair in re.finditer(_DECIMAL_COMMA, source) if count > 2 and ", " in source else ():
        if Number(float(pair[1])) in call.arguments:
            whole, part = pair.groups()
            return f"{pair[0]} looks like a decimal comma. Write {whole}.{part}, or {whole}, {part}."
    return None


def position_of(name: str, source: str, *, called: bool = False) -> int | None:
    """Where `source` first has `name` as a quantity or, if `called`, as a function."""
    for match in re.finditer(rf"{NUMBER}|({NAME})( *\()?", source):
        if match[1] and normalise(match[1]) == name and bool(match[2]) == called:
            return match.start()
    return None


def _foreign_form(source: str) -> tuple[str, int] | None:
    """Advice on the first construct of another language in `source`, and its position."""
    for pattern, advice in _FOREIGN_FORMS.items():
        if match := re.search(rf"(?i)\b(?:{pattern})", source):
            return advice.format(match[0]), match.start()
    return None


def unknown_function(call: Call, names: tuple[str, ...] = tuple(FUNCTIONS)) -> str:
    """The message for a call of something that is not among the `names` of functions."""
    name = call.function
    if foreign := _foreign_form(f"{name}("):
        return foreign[0]
    if name == "sum":
        return f"this sum does not say what it runs over. {_SUM_ADVICE}"
    if name in _OTHER_FUNCTIONS:
        return f"there is no function '{name}'. {_OTHER_FUNCTIONS[name]}"
    near = closest(name, names) if len(name) > 2 else None
    if near is not None:
        return f"there is no function '{name}'. Did you mean '{near}'? To multiply, write {name}*(...)."
    if call.arguments == (Name("t"),):
        return f"write {name}, not {name}(t): states and controls depend on time without saying so."
    if call.arguments == (Number(0),):
        return f"{name}(0) is not available. Make the initial value a parameter, and use that name."
    return (
        f"'{name}' is not a function. To multiply, write {name}*(...). The functions are {', '.join(names)}. "
        "A state, control or definition at an earlier time is written as in I(t - delay)."
    )


def _missing_operator(left: str, right: str) -> str:
    if left in FUNCTIONS:
        return f"a function's argument goes in round brackets. Write {left}(...)."
    if left.endswith("_") and right == "{":
        return f"a subscript takes no braces. Write it as in {left}1."
    if re.fullmatch(NUMBER, left) and re.fullmatch(NUMBER, right):
        return f"an operator is missing between {left} and {right}. A number has no spaces and one point."
    remedy = "put * there" if right in _PAIRS or left in _PAIRS.values() else f"write {left}*{right}"
    return f"an operator is missing between '{left}' and '{right}'. To multiply, {remedy}."


def _unmatched_bracket(source: str) -> tuple[str, int] | None:
    """Advice on the first bracket that has no partner, and its position."""
    opened: list[re.Match[str]] = []
    for bracket in re.finditer(r"[()\[\]{}]", source):
        sign, place = bracket[0], bracket.start()
        if sign in _PAIRS:
            opened.append(bracket)
        elif not opened:
            return f"this '{sign}' closes nothing. Remove it, or add the opening bracket.", place
        elif (closing := _PAIRS[opened.pop()[0]]) != sign:
            return f"the brackets do not match. Write '{closing}' here.", place
    if opened:
        return f"this '{opened[-1][0]}' is never closed. Add '{_PAIRS[opened[-1][0]]}'.", opened[-1].start()
    return None
