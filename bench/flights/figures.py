"""Figures that need no pyplot. Importing this loads matplotlib, which takes most of a second."""

import base64
import io

from matplotlib.figure import Figure


class Picture(Figure):
    """A plain `Figure` shows itself in a notebook only once pyplot has been imported."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()


def data_url(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def plain(text: str) -> str:
    """Text that matplotlib neither parses as mathematics nor hides from a legend."""
    text = text if len(text) <= 48 else "..." + text[-45:]
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")
