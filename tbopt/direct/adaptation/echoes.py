"""What delays ask of a mesh. A jump comes back one delay later, and its cause may lie one delay earlier."""

import numpy as np

from tbopt.common.arrays import Array
from tbopt.direct.nlp.mesh import Mesh
from tbopt.model import Model


def mirrored(model: Model, mesh: Mesh, errors: Array) -> Array:
    """Move half of each interval's error to the times one delay before and after it."""
    delays = np.unique(model.memory.delays)
    if not len(delays):
        return errors
    accumulated, shifts = np.append(0.0, np.cumsum(errors)), np.append(delays, -delays)
    shifted = np.diff(np.interp(mesh.edges + shifts[:, None], mesh.edges, accumulated))
    return np.asarray((errors + np.maximum(shifted, 0.0).mean(axis=0)) / 2)
