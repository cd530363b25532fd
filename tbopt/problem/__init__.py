"""Problems as plain immutable data: the file format, its expressions and its scenarios.

A file becomes a `Problem` in these steps. `loading.load` takes the first two, and `problem.build` the rest.

    loading   a name or a path  ->  text
    toml      text              ->  nested dictionaries; `toml_repairs` quotes keys and mends lines
    schema    dictionaries      ->  one document, with known keys only and the scenarios merged over it
    indexed_keys  the document  ->  the same with a key for each entry of the `strata`; `external` reads files
    reader    the document      ->  `Equations`: each entry has the right type, and each formula is parsed
                                    and, by `expansion`, written out for its entry
    rules     `Equations`       ->  the same, with names checked and each formula after those that it uses
    values    `Equations`       ->  `Numbers`: parameters, initial values, bounds and the horizon
    unused    `Equations`       ->  warnings about what is declared and never used

A step adds what it finds wrong to one `Mistakes` and goes on, so that a single error lists everything.
`Problem.with_values` and `with_controls` edit the `Equations` and repeat only `rules.check_constants` and
`values`, and `variations` does so for many draws. `writer` goes back from `Equations` to a document.
"""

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
