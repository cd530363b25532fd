"""One module for each command, imported only when it runs. `solve.py` is a full example.

A module is named after its entry in `tbopt.cli.app.COMMANDS`, and defines a Click command `command`:

    @click.command()
    @problem_options      # PROBLEM, --scenario, --set, --off, --hold: gives `problem`
    @click.option("--depth", type=int, default=2, help="An option of this command alone.")
    @solving_options      # --tolerance, --time-limit, --search; see also seed_option
    @output_options       # --out, --figure-format, --xlsx, --json, --latex: gives `output`; or json_option
    def command(problem: Problem, depth: int, output: Output, **options: Any) -> None:
        '''What --help says.'''
        with progress_bar("Solving") as advance:     # from tbopt.common.progress
            result = tbopt.study(problem, depth=depth, progress=advance, **options)
        output.deliver(result, problem)     # its view and its files are in its row of results.kinds

- `tbopt.cli.options` has the shared decorators, and `assignments`, `numbers_by_name` and `names`
  to read NAME=VALUE and lists. `tbopt.cli.output` has `Output` and its two decorators.
- Print only through `Output` and `tbopt.cli.terminal.note`, which keep users' text harmless.
- Let ProblemError (status 2) and SolveError (status 1) rise. To deliver a result and still exit
  with status 1, give `deliver` a `failure`.
- Build figures on `tbopt.presentation.figures.style`. Write other files with `tbopt.presentation.files`.
- Test with `from command_line import run`: `run("solve", "two-strain", "--json").json`.
"""
