"""`flockopt reproduce`"""

from pathlib import Path
from typing import Annotated

import typer

from flockopt.files import check_writable
from flockopt.scripts.commands import common


def reproduce(
    name: Annotated[str | None, typer.Argument(help="An example, or the start of some names, such as sun.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the figures.")] = Path("out/reproduce"),
    json: common.Json = False,
) -> None:
    """Run the papers' numerical examples, draw their figures, and print error against tolerance."""
    from flockopt.bench.papers import EXAMPLES, select

    figures, results = {known: check_writable(out / f"{known}.png") for known in select(name)}, []
    with common.progress("reproducing", len(figures)) as advance:
        for known, figure in figures.items():
            example = EXAMPLES[known]()
            example.draw(figure)
            results.append(example.summary(known))
            advance(len(results))
    if json:
        common.print_json(results)
    else:
        numbers = ("error", "tolerance", "distance_to_optimum")
        rows = [[r["name"], *(f"{r[key]:.1e}" for key in numbers), "yes" if r["passed"] else "NO"] for r in results]
        common.print_table(
            "Largest error once settled",
            ["example", "to the reference", "tolerance", "to the true optimum", "passed"],
            rows,
        )
    common.err.print(f"Figures are in {out}")
