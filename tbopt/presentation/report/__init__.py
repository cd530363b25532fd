"""One HTML page with all that applies to a problem.

`findings` runs the studies, the `*_sections` modules turn them into `blocks`, and `page` renders those.
"""

from tbopt.presentation.report.result import Report, report

__all__ = ["Report", "report"]
