"""`flockopt reproduce`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from flockopt.errors import InputError, plain_name, unknown
from flockopt.files import check_writable
from flockopt.scripts.commands import common

_FORMS = ("implicit", "printed")


def reproduce(
    name: Annotated[str | None, typer.Argument(help="An example, or the start of some names, such as sun.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the figures.")] = Path("out/reproduce"),
    json: common.Json = False,
    form: Annotated[
        str,
        typer.Option(
            help="implicit, or printed to run each law as printed too, with the paper's gains and a small step. "
            "That takes some minutes."
        ),
    ] = "implicit",
    claims: Annotated[bool, typer.Option("--claims", help="Fly each paper's own claim instead.")] = False,
) -> None:
    """Run the papers' numerical examples, draw their figures, and print error against tolerance."""
    from flockopt.bench.papers import EXAMPLES, select

    if claims:
        return _fly_claims(name, json)
    if plain_name(form) not in _FORMS:
        raise InputError(unknown("form", form, _FORMS))
    printed = plain_name(form) == "printed"
    figures = {known: check_writable(out / f"{known}.png") for known in select(name)}
    results = []
    with common.progress("reproducing", len(figures)) as advance:
        for known, figure in figures.items():
            example = EXAMPLES[known]()
            example.draw(figure)
            results.append(example.summary(known))
            if printed and example.clock == "iteration":  # it is the same law
                results[-1]["printed"] = example.summary(known)
            elif printed:
                literal = EXAMPLES[known](printed=True)
                literal.draw(figure.with_stem(f"{known}-printed"), beside=example)
                results[-1]["printed"] = literal.summary(known)
            advance(len(results))
    if json:
        common.print_json(results)
    elif printed:
        headings = ["example", "ours", "our step", "as printed", "its step", "its tolerance", "passed"]
        rows = [
            _row(r, ("error", "step"))[:-1] + _row(r["printed"], ("error", "step", "tolerance"))[1:] for r in results
        ]
        common.print_table("Largest error to the reference once settled", headings, rows)
    else:
        headings = ["example", "to the reference", "tolerance", "to the true optimum", "passed"]
        rows = [_row(r, ("error", "tolerance", "distance_to_optimum")) for r in results]
        common.print_table("Largest error once settled", headings, rows)
    common.err.print(f"Figures are in {out}")
    return None


def _fly_claims(name: str | None, json: bool) -> None:
    from flockopt.bench.papers.claims import CLAIMS

    if name is not None and plain_name(name) not in CLAIMS:
        raise InputError(unknown("paper", name, CLAIMS))
    figures = {paper: claim() for paper, claim in CLAIMS.items() if name is None or plain_name(name) == paper}
    if json:
        common.print_json(figures)
    else:
        rows = [[paper, label, f"{value:.3g}"] for paper, own in figures.items() for label, value in own.items()]
        common.print_table("The papers' claims in flight", ["paper", "measure", "value"], rows)


def _row(summary: dict[str, Any], numbers: tuple[str, ...]) -> list[str]:
    return [summary["name"], *(f"{summary[key]:.1e}" for key in numbers), "yes" if summary["passed"] else "NO"]
