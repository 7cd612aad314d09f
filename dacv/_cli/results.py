"""The subcommands that work from stored results."""

import json
from typing import Any

import click

from dacv._cli import flags


@click.command()
@click.argument("a")
@click.argument("b")
@click.option("--metric", metavar="NAME", help="Such as squared_error.  [default: the loss]")
@click.option(
    "--rows", type=click.IntRange(0), default=5, help="How many notable rows to list.  [default: 5]"
)
@flags.storage
@flags.as_json
def compare(
    a: str, b: str, metric: str | None, rows: int, storage_options: Any, as_json: bool
) -> None:
    """Compare two stored results on the rows that they share, and list the rows worth a look."""
    import dacv
    from dacv._results.display.plain import aligned
    from dacv._results.display.summary import row_table
    from dacv._results.loading import as_result
    from dacv._results.scoring.listings import names_of_rows
    from dacv._storage.arrays import strict_json

    results = {"a": as_result(a, storage_options), "b": as_result(b, storage_options)}
    comparison = dacv.compare(*results.values(), metric=metric)
    listings = {
        (kind, label): getattr(result, kind)(rows)
        for label, result in results.items()
        for kind in ("influential_rows", "worst_rows")
        if rows
    }
    if as_json:
        printed = comparison.to_dict()
        for (kind, label), found in listings.items():
            entries = [dict(zip(found.dtype.names, row, strict=True)) for row in found.tolist()]
            names = names_of_rows(results[label], found["row"].tolist())
            for entry, name in zip(entries, names or (), strict=False):
                entry["row_id"] = name
            printed[f"{kind}_{label}"] = strict_json(entries)
        click.echo(json.dumps(printed, allow_nan=False))
        return
    click.echo(comparison.summary())
    titles = {"influential_rows": "Most influential", "worst_rows": "Worst predicted"}
    for (kind, label), found in listings.items():
        table = aligned(row_table(results[label], found))
        click.echo(f"\n{titles[kind]} rows under {label}\n{table}")


@click.command()
@click.argument("result")
@click.option(
    "--out", "--output", "output", metavar="PATH", help="[default: RESULT, ending in .html]"
)
@flags.overwrite
@flags.storage
def report(result: str, output: str | None, overwrite: bool, storage_options: Any) -> None:
    """Write one self-contained HTML page about a stored RESULT."""
    import dacv
    from dacv._results.display.report import write_report
    from dacv._results.storage.history import history_of
    from dacv._storage.locations import Location

    outcome = dacv.load(result, storage_options=storage_options)
    if isinstance(outcome, dacv.FittedModel):
        raise click.UsageError("A saved model has no rows to report on. Name its result's folder.")
    place = Location.of(
        output or result.rstrip("/").removesuffix(".zarr") + ".html", storage_options
    )
    write_report(outcome, place, overwrite, history_of(Location.of(result, storage_options)))
    click.echo(f"Wrote {place}")
