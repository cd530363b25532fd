"""Running a model forward under a given policy."""
