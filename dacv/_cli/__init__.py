"""The `dacv` command. Nothing heavy is imported until a subcommand runs."""

import click

from dacv._cli import batch, data, evaluate, results
from dacv._cli.terminal import CommandGroup
from dacv._version import __version__


@click.group(cls=CommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dacv")
def main() -> None:
    """Leave-one-out cross-validation of a regularised GLM, from one fit and with bounds.

    Results go to standard output; progress and warnings go to standard error. The exit code is 0
    for success, 1 for a failed run, 2 for bad input and 3 for a missed quality gate.
    """


for _command in (
    evaluate.run,
    evaluate.tune,
    results.compare,
    results.predict,
    data.convert,
    data.info,
    batch.batch,
):
    main.add_command(_command)
