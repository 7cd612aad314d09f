"""The confusion matrix, drawn."""

from typing import Any

import numpy as np

from dacv._errors import require
from dacv._results.display.plain import printable, shortened
from dacv._results.scoring.confusion import confusion_matrix
from dacv._results.storage.reading import result_in
from dacv._results.values.result import ResultValues
from dacv._results.values.tuning import TuningValues

_MOST_DRAWN, _MOST_NUMBERED, _MOST_LETTERS = 80, 12, 60


def figure_size(result: ResultValues) -> tuple[float, float]:
    """In inches, with room for a line of text for each class."""
    labels = result._predicted.labels
    letters = max(len(shortened(str(label), _MOST_LETTERS)) for label in labels)
    side = np.interp(len(labels), (2, _MOST_NUMBERED, _MOST_DRAWN), (3.4, 5.2, 9.6)) + letters / 22
    return side + 1.2, side


@np.errstate(all="ignore")
def confusion(result: ResultValues | TuningValues, ax: Any = None) -> Any:
    """Plot how the rows of each class are divided among the classes predicted for them.

    Colour is the share of the class's weight. Up to 12 classes, each cell also gives its weight,
    which by default is its number of rows. Of over 80 classes, those most often confused are drawn.

    Parameters
    ----------
    result : Result or Tuning
        Of a logistic or multinomial model.
    ax : matplotlib.axes.Axes, optional
        By default a new figure's, of a size that suits the number of classes.

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = result_in(result)
    classes = result._predicted.as_classes("A confusion matrix")
    matrix = confusion_matrix(result._rows, classes)
    totals = matrix.sum(axis=1)
    mistakes = totals + matrix.sum(axis=0) - 2 * matrix.diagonal()
    drawn = np.sort(np.argsort(-mistakes, kind="stable")[:_MOST_DRAWN])
    weights, count = matrix[drawn][:, drawn].toarray(), len(drawn)
    shares = weights / totals[drawn, None]

    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=figure_size(result), layout="constrained")[1]
    # The square root keeps rare mistakes visible beside the diagonal.
    scale = require("matplotlib.colors", "plot", "Plotting").PowerNorm(0.5, 0, 1)
    image = ax.imshow(shares, cmap="Blues", norm=scale, interpolation="nearest")
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.6, aspect=30, ticks=[0, 0.05, 0.2, 0.5, 1])
    bar.set_label("share of the label's rows")
    title = f"{result._left_out.adjective.capitalize()} confusion"
    if count < len(totals):
        title += f": the {count} most confused of {len(totals):,} classes"
    ax.set_title(title, loc="left", fontsize=11)
    ax.set(xlabel="likeliest class", ylabel="label")

    names = [shortened(printable(name), _MOST_LETTERS) for name in classes.names(drawn)]
    points = 72 * min(ax.get_position().size * ax.figure.get_size_inches()) / count
    style = {"fontsize": min(9, 0.8 * points), "parse_math": False}
    is_crowded = count * max(map(len, names)) > 36
    ax.set_xticks(range(count), names, rotation=90 * is_crowded, **style)
    ax.set_yticks(range(count), names, **style)
    ax.tick_params(length=2)
    if count <= _MOST_NUMBERED:
        for down, along in np.argwhere(weights):
            weight, colour = weights[down, along], "white" if shares[down, along] > 0.4 else "black"
            text = f"{weight:,.0f}" if 100 <= weight < 1e5 else f"{weight:.3g}"
            ax.text(along, down, text, ha="center", va="center", color=colour, fontsize=8)
    else:  # lines lead the eye from a cell to its names
        for edge in np.arange(5, count, 5) - 0.5:
            ax.axhline(edge, color="black", lw=0.4, alpha=0.2)
            ax.axvline(edge, color="black", lw=0.4, alpha=0.2)
    return ax
