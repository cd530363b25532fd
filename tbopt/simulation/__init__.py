"""Running a model forward under a given policy.

ode          `integrate`, which chooses the method and returns a `Run`
explicit     Dormand-Prince 5(4), the first choice
stiff        CVODES, where that would take too many steps
digits       how both keep the digits of tiny states
breakdown    why neither reaches the horizon
outputs, series, warnings    what is read from a `Run`
sde, ensemble                random paths, and their statistics
"""
