"""`tbopt list`."""

from dataclasses import dataclass
from typing import Any

import click

from tbopt.cli import terminal
from tbopt.cli.output import Output, json_option
from tbopt.problem import BuiltIn, problems
from tbopt.version import FORMAT


@dataclass(frozen=True)
class _Catalogue:
    entries: tuple[BuiltIn, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, "problems": [entry.to_dict() for entry in self.entries]}

    def show(self) -> None:
        for entry in self.entries:
            scenarios = [
                f"{name} (default)" if name == entry.default_scenario else name for name in entry.scenarios
            ]
            terminal.say(f"{entry.name}\n  {entry.description}\n  Source: {entry.source}")
            terminal.say(f"  Scenarios: {', '.join(scenarios) or 'none'}\n")
        terminal.say("Solve one with 'tbopt solve NAME', or copy it with 'tbopt show NAME > mine.toml'.")


@click.command()
@json_option
def command(output: Output) -> None:
    """List the built-in problems, with their sources and scenarios."""
    catalogue = _Catalogue(problems())
    output.deliver("problems", catalogue, show=catalogue.show)
