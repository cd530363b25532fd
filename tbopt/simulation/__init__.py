"""Running a model forward under a given policy.

ode                  `integrate`, which chooses the method and returns a `Run`
explicit             Runge-Kutta methods. Dormand-Prince 5(4) is the first choice.
cohort               the same pair for many draws at once
stiff                CVODES, where that would take too many steps
memory, past, newton the method of steps for delays, and product integration for Caputo's derivative
digits               how both keep the relative accuracy of tiny states
breakdown            why neither reaches the horizon
outputs, warnings    what is read from a `Run`
stretches            any formula's total, peak or last value in each stretch of a `Run`
sde, ensemble        random paths, and their statistics
"""
