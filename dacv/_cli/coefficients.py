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
@click.option("--term", metavar="TERM", help="Write this term's curve or levels instead.")
@click.option("--at", metavar="A,B,...", help="The values along that curve.  [default: up to 100]")
@flags.overwrite
@flags.storage
@flags.as_json
def coefficients(
    result: str,
    output: str | None,
    base: Any,
    term: str | None,
    at: str | None,
    overwrite: bool,
    storage_options: Any,
    as_json: bool,
) -> None:
    """Write the model in RESULT as CSV: its intercept, and each feature's coefficient.

    `standardized` is the effect of one standard deviation. Under a log or logit link, `ratio` is
    exp(coef): the factor on the mean or the odds for one more unit. With standard errors,
    `lower` and `upper` are the ends of a 95% interval for `coef`. A smooth is the sum of its
    columns, so take its curve with --term.
    """
    from dacv._results.loading import as_result
    from dacv._results.storage.files import new_text_file, write_csv
    from dacv._results.values.columns import rows_left_in_store
    from dacv._storage.arrays import strict_json
    from dacv._storage.locations import Location

    if output is not None and not output.lower().endswith(".csv"):
        raise click.UsageError("The table is CSV. Name a .csv file, or print JSON with --json.")
    if (term and base) or (at and not term):
        raise click.UsageError("--at needs --term, and --base cannot go with it.")
    with rows_left_in_store():
        model = as_result(result, storage_options)
    headings, *rows = _table(model, base) if term is None else _effect(model, term, at)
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


def _rows(columns: dict[str, Any]) -> list[list[Any]]:
    return list(map(list, zip(*(values.tolist() for values in columns.values()), strict=True)))


def _effect(model: "Result", term: str, at: str | None) -> list[list[Any]]:
    from dacv._results.values.coefficients import ratios_of
    from dacv._results.values.effects import effect_columns

    columns = effect_columns(model, term, None if at is None else at.split(","))
    names = {"ratio": "effect", "ratio_lower": "lower", "ratio_upper": "upper"}
    ratios = ratios_of(model, False, {k: columns[v] for k, v in names.items() if v in columns})
    columns = {
        name + " (column)" * (name in ratios): each for name, each in columns.items()
    } | ratios
    return [list(columns), *_rows(columns)]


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
            with np.errstate(over="ignore"):
                row |= {f"ratio_{end}": float(np.exp(row[end])) for end in ("lower", "upper")}
        for name in model._predicted.across:
            row[name] = model._predicted.labels[index]
        table.append([row.get(name, math.nan) for name in columns])
    return table + _rows(columns)
