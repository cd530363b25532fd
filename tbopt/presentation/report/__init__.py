"""One HTML page with all that applies to a problem.

`tbopt.studies.report` runs the studies. The `*_sections` modules set their views among figures, and `page`
puts the sections in order. Those on studies come from the rows in `results.kinds`.
"""

from tbopt.presentation.report.result import Report, report

__all__ = ["Report", "report"]
