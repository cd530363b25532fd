"""Problems as plain immutable data: the file format, its expressions and its scenarios."""

from tbopt.problem.loading import BuiltIn, load, problems, source_text
from tbopt.problem.problem import Problem, parse_expression, require_problem
from tbopt.problem.values import Control

__all__ = [
    "BuiltIn",
    "Control",
    "Problem",
    "load",
    "parse_expression",
    "problems",
    "require_problem",
    "source_text",
]
