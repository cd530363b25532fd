"""`tbopt list`."""

from collections.abc import Iterator

import click

from tbopt.cli.output import Output, json_option
from tbopt.presentation.blocks import Block, Bullets, Paragraph
from tbopt.problem import BuiltIn, problems
from tbopt.version import FORMAT


@click.command()
@json_option
def command(output: Output) -> None:
    """List the built-in problems, with their sources and scenarios."""
    entries = problems()
    output.show(
        lambda: {"format": FORMAT, "problems": [entry.to_dict() for entry in entries]}, _blocks(entries)
    )


def _blocks(entries: tuple[BuiltIn, ...]) -> Iterator[Block]:
    for entry in entries:
        scenarios = [
            f"{name} (default)" if name == entry.default_scenario else name for name in entry.scenarios
        ]
        listed = ", ".join(scenarios) or "none"
        yield Paragraph(entry.name)
        yield Bullets([entry.description, f"Source: {entry.source}", f"Scenarios: {listed}"])
    yield Paragraph("Solve one with 'tbopt solve NAME', or copy it with 'tbopt show NAME > mine.toml'.")
