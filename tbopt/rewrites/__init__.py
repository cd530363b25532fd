"""Rewrites: each turns a model into a plainer one, carries a start in, and restores the outcome.

`rewrite` defines what one is, and `pipeline` lists them all. Each has a module of its own. The solver, the
methods and the checks use them through those two modules alone.

`posing` and `stacking` rewrite a problem into another question, for a study. Their outcome is the answer that
was asked for, so there is nothing to restore, and they are not in the pipeline.
"""

from tbopt.rewrites.pipeline import Pipeline, applicable
from tbopt.rewrites.rewrite import Context, Exactness, Homotopy, Rewrite, Stage, Unchanged

__all__ = ["Context", "Exactness", "Homotopy", "Pipeline", "Rewrite", "Stage", "Unchanged", "applicable"]
