"""One mesh as a nonlinear program: building it, solving it, and reading its solution.

`transcription` states the program on a `mesh`, in the units of `scaling`, and `assembly` gives its
derivatives. `start` turns a guess into its vectors, `ipopt` solves it, and `collocation` turns the result
back into functions of time, with the help of `controls` and `multipliers`. Where the states far outnumber the
other variables, IPOPT gets the `condensed` program that is left after their `elimination`.
"""
