"""Questions that take one or more solves or simulations to answer."""
