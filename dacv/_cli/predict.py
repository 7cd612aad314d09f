"""`dacv predict`: a stored result or a saved model, applied to new rows."""

from typing import Any

import click

from dacv._cli import flags
from dacv._cli.cluster import ClusterOptions


@click.command()
@click.argument("result")
@flags.data
@click.option("--linear", is_flag=True, help="Give the linear predictor, not the mean.")
@click.option("--interval", is_flag=True, help="Add the ends of a range for each response.")
@click.option("--set", "with_set", is_flag=True, help="Add the classes that each row may have.")
@click.option(
    "--confidence-level",
    type=float,
    metavar="LEVEL",
    help="The share of the rows that intervals or sets should cover.  [default: 0.9]",
)
@click.option(
    "--out",
    "--output",
    "output",
    metavar="PATH",
    help="A .csv file, or else Zarr.  [default: CSV on standard output]",
)
@flags.overwrite
@flags.cluster
def predict(
    result: str,
    linear: bool,
    interval: bool,
    with_set: bool,
    confidence_level: float | None,
    output: str | None,
    overwrite: bool,
    **options: Any,
) -> None:
    """Predict the rows of DATA with RESULT, which is a stored result or a model's JSON file.

    A model of classes also gives each row's likeliest label, unless --linear is passed.
    """
    from dacv._data.options import ReadOptions
    from dacv._model import answers
    from dacv._model.new_rows import options_for
    from dacv._results.loading import model_at
    from dacv._results.scoring import predicting
    from dacv._results.storage.predictions import write_predictions
    from dacv._storage.locations import Location

    if confidence_level is not None and not (interval or with_set):
        raise click.UsageError("--confidence-level needs --interval or --set. Add one of them.")
    cluster, storage_options = ClusterOptions.take(options), options["storage_options"]
    model, quantiles = model_at(Location.of(result, storage_options), interval or with_set)
    fields: dict[str, answers.Answer] = {"prediction": answers.Prediction(model.family, linear)}
    if model.has_labels and not linear:
        fields["label"] = answers.Likeliest.of(model)
    if quantiles is not None:
        if interval if model.has_labels else with_set:
            wrong, right = ("--interval", "--set") if model.has_labels else ("--set", "--interval")
            what = "classes" if model.has_labels else "numbers"
            raise click.UsageError(f"This model predicts {what}, so use {right} and not {wrong}.")
        confidence_level = 0.9 if confidence_level is None else confidence_level
        name, kind = ("in_set", answers.Members) if with_set else ("interval", answers.Interval)
        fields[name] = kind(model.family, quantiles, confidence_level)
    answer = answers.Several(model.family, fields)
    answer.sample()  # to refuse a bad level before the data is read

    place = None if output is None else Location.of(output, storage_options)
    reading = options_for(model, ReadOptions.of(flags.take_reading(options)), answer.needs_weights)
    with cluster.on_demand() as runner:
        data = runner.open(options["data"], reading)
        with runner.running(data):
            found = predicting.predict(model, data, answer)
            write_predictions(found, model, data, place, overwrite, confidence_level)
