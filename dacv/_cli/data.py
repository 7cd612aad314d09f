"""`dacv convert` and `dacv info`."""

import json
from functools import partial
from typing import Any

import click

from dacv._cli import flags
from dacv._cli.cluster import ClusterOptions
from dacv._cli.evaluate import as_keywords
from dacv._cli.terminal import show


@click.command()
@flags.data
@flags.formula
@flags.labels
@click.argument("destination", required=False)
@click.option("--out", "--output", "output", metavar="PATH", help="The same as DESTINATION.")
@click.option("--dtype", type=click.Choice(["float32", "float64"]), help="For dense X.")
@flags.overwrite
@flags.cluster
def convert(data: str, destination: str | None, output: str | None, **options: Any) -> None:
    """Stream DATA into a Zarr store at DESTINATION, in bounded memory."""
    from dacv._api.data import store_data
    from dacv._data.options import ReadOptions
    from dacv._storage.locations import redact

    if bool(destination) == bool(output):
        raise click.UsageError("Name one place to write to.")
    path = destination or output or ""
    cluster, reading = ClusterOptions.take(options), ReadOptions.of(flags.take_reading(options))
    with cluster.on_demand() as runner:
        rows, columns = store_data(data, path, reading, partial(runner.hire, reading), **options)
    click.echo(f"Wrote {rows:,} rows × {columns:,} columns to {redact(path)}")


@click.command(cls=flags.ModelCommand)
@flags.data
@flags.formula
@flags.labels
@flags.folds
@flags.family(required=False)
@flags.model_without_family
@flags.lam
@flags.lams
@flags.per_target
@flags.method
@flags.as_json
@flags.cluster
def info(data: str, hessian: str, rank: int | None, as_json: bool, **options: Any) -> None:
    """Describe a result, or describe DATA and what a run on it would take.

    With --family, it sizes the job that `dacv run` would do with the same flags.
    """
    import dacv
    from dacv._api.describe import describe, describe_in_words
    from dacv._data.options import ReadOptions
    from dacv._errors import warn
    from dacv._results.storage.writing import RESULT_KINDS
    from dacv._storage.locations import Location
    from dacv._storage.output import stored_kind

    cluster, reading = ClusterOptions.take(options), ReadOptions.of(flags.take_reading(options))
    location = Location.of(data, reading.storage_options)
    if stored_kind(location) in RESULT_KINDS:
        stored = dacv.load(data, storage_options=reading.storage_options)
        return show(stored, as_json, with_warnings=True)
    with cluster.on_demand() as runner:
        opened = runner.open(data, reading)
    for warning in opened.warnings:
        warn(warning)
    with cluster.resources(opened) as resources:
        description = describe(opened, resources, hessian, rank, **as_keywords(options))
    if as_json:
        click.echo(json.dumps(description | {"in_process": not resources.is_cluster}))
    else:
        place = "on a cluster" if resources.is_cluster else "in its own process, with no cluster"
        click.echo(f"{describe_in_words(description)}\n\nThe command would run this {place}.")
