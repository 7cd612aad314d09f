"""The `dacv` command. Nothing heavy is imported until a subcommand runs."""

import click

from dacv._cli import batch, coefficients, data, evaluate, predict, results, score
from dacv._cli.terminal import CommandGroup
from dacv._version import __version__


@click.group(cls=CommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="dacv")
def main() -> None:
    """Leave-one-out cross-validation of a regularised GLM, from one fit and with bounds.

    Results go to standard output; progress and warnings go to standard error. The exit code is 0
    for success, 1 for a failed run, 2 for bad input and 3 for a missed quality gate.
    """


main.add_command(evaluate.run)
main.add_command(evaluate.tune)
main.add_command(batch.batch)
main.add_command(results.compare)
main.add_command(predict.predict)
main.add_command(score.score)
main.add_command(coefficients.coefficients)
main.add_command(results.report)
main.add_command(data.convert)
main.add_command(data.info)
