"""`dacv run` and `dacv tune`."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click

from dacv._cli import flags
from dacv._cli.cluster import ClusterOptions, Runner
from dacv._cli.gates import Gates, leave_if_missed
from dacv._cli.terminal import show
from dacv._errors import InputError


def _numbers_or_file(_: click.Context, __: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        return _read_numbers(text, "intercepts")
    return numbers if len(numbers) > 1 else numbers[0]


@click.command(cls=flags.ModelCommand)
@flags.data
@flags.formula
@flags.labels
@flags.folds
@flags.model
@flags.lam
@click.option("--coef", metavar="FILE", help="Coefficients fitted elsewhere, as .npy or text.")
@click.option(
    "--intercept",
    metavar="A,B,...|FILE",
    callback=_numbers_or_file,
    help="What goes with --coef: one for each class or response.",
)
@flags.per_target
@flags.method
@flags.output
@flags.gates
@flags.cluster
def run(as_json: bool, **options: Any) -> None:
    """Cross-validate a model on DATA: a Zarr store, an AnnData file or a table."""
    _evaluate(options, as_json)


@click.command(cls=flags.ModelCommand)
@flags.data
@flags.formula
@flags.labels
@flags.folds
@flags.model
@flags.lams
@flags.per_target
@flags.method
@flags.output
@flags.gates
@flags.cluster
def tune(as_json: bool, **options: Any) -> None:
    """Choose the penalty for DATA by cross-validated risk."""
    _evaluate(options, as_json)


def _evaluate(options: dict[str, Any], as_json: bool) -> None:
    cluster, gates = ClusterOptions.take(options), Gates.take(options)
    with cluster.on_demand() as runner:
        outcome = evaluate(options, runner)
        show(outcome, as_json)
        missed = gates.misses(outcome)
    leave_if_missed(missed)


def evaluate(options: dict[str, Any], runner: Runner, earlier: Any = None) -> Any:
    """The result or the tuning. Data is opened first, so bad input need not wait for a cluster.

    A fit at one penalty starts from the `earlier` result, if there is one.
    """
    import dacv
    from dacv._api.loo import loo_from
    from dacv._data.options import ReadOptions
    from dacv._results.values.columns import rows_left_in_store

    options = as_keywords(options)
    if "lam" not in options and ("coef" in options or "intercept" in options):
        raise InputError("--coef and --intercept need the --lam at which they were fitted.")
    if options.get("per_target") is False:
        del options["per_target"]
    if "lam" in options and "per_target" in options:
        raise InputError(
            "--per-target tunes the penalties, so it cannot go with --lam. Use --lams."
        )
    if isinstance(options.get("coef"), str):
        options["coef"] = _read_numbers(options["coef"], "coefficients")
    reading = ReadOptions.of(flags.take_reading(options), requires_y=True)
    data = runner.open(options.pop("data"), reading)
    function: Callable[..., Any] = dacv.loo if "lam" in options else dacv.tune
    function = partial(loo_from, earlier) if earlier else function
    with runner.running(data), rows_left_in_store():
        return function(data, storage_options=reading.storage_options, **options)


def as_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given, with the model's files read."""
    options = {name: value for name, value in options.items() if value is not None}
    if columns := options.pop("standard_errors_for", None):
        options["standard_errors"] = list(columns)
    if isinstance(options.get("penalty_factor"), str):
        options["penalty_factor"] = _read_numbers(options["penalty_factor"], "penalty factors")
    if isinstance(options.get("blocks"), str):
        options["blocks"] = _read_labels(options["blocks"])
    return options


def _read_labels(path: str) -> Any:
    try:
        text = Path(path).read_text("utf-8-sig").strip()
        is_json = text.startswith(("{", "["))
        return json.loads(text) if is_json else [line.strip() for line in text.splitlines()]
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read blocks from {path} ({error}). Give JSON, or text with each column's "
            "label on a line."
        ) from None


def _read_numbers(path: str, what: str) -> Any:
    import numpy as np

    try:
        return np.load(path, allow_pickle=False) if path.endswith(".npy") else np.loadtxt(path)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"Cannot read {what} from {path} ({error}). "
            "Give a .npy file, or text with one number to a line; "
            "or, for several classes or responses, a line for each."
        ) from None
