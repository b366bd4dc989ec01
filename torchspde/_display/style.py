"""What all figures share."""

import io
from typing import Any

import matplotlib
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# Text properties for what a user may have written, in which $ is only a sign.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}


class NotebookFigure(Figure):
    """A figure that shows once as a cell's value, whether or not pyplot knows of it."""

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> dict[str, bytes]:
        content = io.BytesIO()
        self.savefig(content, format="png")
        if self.canvas.manager is not None and "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            # The inline backend would show every open figure again at the cell's end.
            pyplot.close(self)
        return {"image/png": content.getvalue()}
