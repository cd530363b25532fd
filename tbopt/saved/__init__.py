"""Opening what a command saved, as the result that it came from.

`opening` finds the files, and `legacy` brings those of older releases up to date. `results.plain` then
restores the result, as the class that its row in `results.kinds` names.
"""

from tbopt.saved.opening import read

__all__ = ["read"]
