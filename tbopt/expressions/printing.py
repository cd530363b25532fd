"""Expression trees as text, in the syntax of problem files."""

from tbopt.expressions.tree import (
    DELAYED,
    Expression,
    Indexed,
    Name,
    Node,
    Number,
    Power,
    Product,
    Sum,
    SumOver,
    names_in,
)

# Calls that stand for notation, not for functions.
_FORMS = {"rate": "d{}/dt", "partial": "d{}/d{}", "at_end": "{}(horizon)"}


def number_text(value: float) -> str:
    return f"{value:.15g}"


def is_compound(node: Node) -> bool:
    """Whether `node` needs brackets to be a factor."""
    return isinstance(node, Sum) or (isinstance(node, Number) and node.value < 0)


def text(node: Node) -> str:
    """The formula as a problem file would have it, with no needless brackets."""
    if isinstance(node, Indexed):
        return f"{node.name}[{','.join(node.indices)}]"
    if isinstance(node, Name):
        return node.name
    if isinstance(node, Number):
        return number_text(node.value)
    if isinstance(node, Sum):
        terms = "".join(f" {sign} {_operand(sign, term)}" for sign, term in node.terms)
        return ("-" if node.terms[0][0] == "-" else "") + terms[3:]
    if isinstance(node, Product):
        return "".join(operator + _operand(operator, factor) for operator, factor in node.factors)[1:]
    if isinstance(node, Power):
        return f"{_operand('^', node.base)}^{_operand('^', node.exponent)}"
    arguments = [text(argument) for argument in node.arguments]
    if isinstance(node, SumOver):
        return f"sum({arguments[0]}{''.join(f' for {index} in {over}' for index, over in node.ranges)})"
    if node.function == DELAYED:
        source, time = arguments
        return f"{source if isinstance(node.arguments[0], Name) else f'({source})'}({time})"
    if node.function == "caputo":
        return f"D^{_operand('^', node.arguments[1])} {arguments[0]}"
    if node.function in _FORMS:
        return _FORMS[node.function].format(*arguments)
    return f"{node.function}({', '.join(arguments)})"


def expression_of(tree: Node) -> Expression:
    """The expression for a tree that the package has built, and so has no text yet."""
    return Expression(text(tree), tree, frozenset(names_in(tree)))


def _operand(operator: str, node: Node) -> str:
    """`node` as an operand of `operator`, in brackets where it would otherwise bind less tightly."""
    looser = {"/": (Product,), "^": (Product, Power)}.get(operator, ())
    return f"({text(node)})" if is_compound(node) or isinstance(node, looser) else text(node)
