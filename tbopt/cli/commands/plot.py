"""`tbopt plot`."""

from typing import Any

import click

from tbopt.cli.options import Texts, repeatable_option
from tbopt.cli.output import Output, json_option
from tbopt.presentation.blocks import Paragraph
from tbopt.presentation.figures.overlay import plot
from tbopt.version import FORMAT


@click.command()
@click.argument("results", nargs=-1, required=True, metavar="RESULT...")
@repeatable_option("--show", metavar="PANELS", help='Names or formulas, as in "I1 + I2,u1". Repeatable.')
@click.option("--names", metavar="A,B", help="What the legend calls the results.  [default: their folders]")
@click.option(
    "--kind", metavar="KIND", help="One result's own figure, such as comparison or heatmap, or curves."
)
@click.option("--total", is_flag=True, help="Add the sum to panels with strata.")
@click.option(
    "--baseline/--no-baseline", default=None, help="Add the run without control.  [default: for one solution]"
)
@click.option("--history", is_flag=True, help="Begin with the years of [history].")
@click.option("--width", metavar="WIDTH", help="As 85mm, 8.5cm, 3.3in or 240pt.  [default: 170mm]")
@click.option("--out", required=True, metavar="FILE", help="The PNG, PDF or SVG file to write.")
@json_option
def command(results: Texts, show: Texts, out: str, output: Output, **choices: Any) -> None:
    """Draw saved results, one over another, without solving again.

    Each RESULT is a folder that --out named, or a JSON file in it. A panel may have a title, as in
    "Active TB = I1 + I2". A solution also has costate(S) and switching(u). Trade-offs share their curves.

    \b
    Examples:
      tbopt plot I II III --show "I1 + I2,u1" --width 85mm --out figure.pdf
      tbopt plot results --show "sum(I),controls" --out figure.png
      tbopt plot ranked --kind comparison --show plane --width 85mm --out plane.pdf
    """
    figure = plot(*results, show=show or None, out=out, **choices)
    width, height = (round(25.4 * float(inches), 1) for inches in figure.get_size_inches())
    document = {"format": FORMAT, "path": out, "width_mm": width, "height_mm": height}
    output.show(lambda: document, [Paragraph(f"Wrote {out}, {width:.0f} by {height:.0f} mm.")])
