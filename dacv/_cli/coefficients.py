"""`dacv coefficients`: a stored model as a table."""

import io
import json
import math
from typing import TYPE_CHECKING, Any

import click

from dacv._cli import flags

if TYPE_CHECKING:
    from dacv._results.result import Result

_INTERCEPT = "(intercept)"


def _base(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> Any:
    if not texts or texts == ("heaviest",):
        return next(iter(texts), None)
    if not all("=" in text for text in texts):
        raise click.BadParameter("it must be heaviest alone, or COLUMN=LEVEL.")
    return dict(text.split("=", 1) for text in texts)


@click.command()
@click.argument("result")
@click.option(
    "--out", "--output", "output", metavar="PATH", help="A .csv file.  [default: standard output]"
)
@click.option(
    "--base",
    metavar="heaviest|COLUMN=LEVEL",
    multiple=True,
    callback=_base,
    help="Measure each factor from its heaviest level, or from this one; repeatable.",
)
@flags.overwrite
@flags.storage
@flags.as_json
def coefficients(
    result: str, output: str | None, base: Any, overwrite: bool, storage_options: Any, as_json: bool
) -> None:
    """Write the model in RESULT as CSV: its intercept, and each feature's coefficient.

    `standardized` is the effect of one standard deviation. Under a log or logit link, `ratio` is
    exp(coef): the factor on the mean or the odds for one more unit. With standard errors,
    `lower` and `upper` are the ends of a 95% interval for `coef`.
    """
    from dacv._results.loading import as_result
    from dacv._results.storage.files import new_text_file, write_csv
    from dacv._results.values.columns import rows_left_in_store
    from dacv._storage.arrays import strict_json
    from dacv._storage.locations import Location

    if output is not None and not output.lower().endswith(".csv"):
        raise click.UsageError("The table is CSV. Name a .csv file, or print JSON with --json.")
    with rows_left_in_store():
        headings, *rows = _table(as_result(result, storage_options), base)
    # A value that an earlier release did not store is an empty cell.
    cells = [headings, *([None if cell != cell else cell for cell in row] for row in rows)]
    if output is not None:
        with new_text_file(place := Location.of(output, storage_options), overwrite) as file:
            write_csv(file, cells)
        click.echo(f"Wrote {place}", err=as_json)
    if as_json:
        entries = [dict(zip(headings, row, strict=True)) for row in rows]
        click.echo(json.dumps(strict_json({"coefficients": entries}), allow_nan=False))
    elif output is None:
        write_csv(text := io.StringIO(), cells, "\n")
        click.echo(text.getvalue().encode("utf-8", "backslashreplace"), nl=False)


def _table(model: "Result", base: Any) -> list[list[Any]]:
    import numpy as np

    from dacv._results.values.coefficients import coefficient_table

    columns, intercepts = coefficient_table(model, base)
    table: list[list[Any]] = [list(columns)]
    has_intercept = model.settings["fit_intercept"] or intercepts.any()
    for index, value in enumerate(intercepts.tolist() if has_intercept else []):
        with np.errstate(over="ignore"):
            row = {"feature": _INTERCEPT, "coef": value, "ratio": float(np.exp(value))}
        if (covariance := model._covariance) and base is None:
            se, margin = covariance.errors(np.array(0))[index], covariance.margins(np.array(0))
            row |= {"se": se, "lower": value - margin * se, "upper": value + margin * se}
        for name in model._predicted.across:
            row[name] = model._predicted.labels[index]
        table.append([row.get(name, math.nan) for name in columns])
    return table + list(map(list, zip(*(v.tolist() for v in columns.values()), strict=True)))
