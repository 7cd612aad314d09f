"""`dacv run`."""

from typing import Any

import click

from dacv._cli import flags
from dacv._cli.cluster import ClusterOptions
from dacv._cli.terminal import show


@click.command()
@flags.data
@flags.model
@click.option("--lam", type=float, required=True, help="The penalty.")
@flags.method
@flags.output
@flags.cluster
def run(data: str, as_json: bool, **options: Any) -> None:
    """Cross-validate a model on DATA: a Zarr group with X and y."""
    import dacv

    with ClusterOptions.take(options).running():
        show(dacv.loo(data, **options), as_json)
