"""Groups of flags, spelled as the library's keywords are."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])
_NUMERIC = "--standardize=numeric"


def group(*options: Callable[[F], F]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _json_object(_: click.Context, __: click.Parameter, text: str | None) -> Any:
    try:
        value = json.loads(text or "{}")
    except ValueError:
        value = None
    if not isinstance(value, dict):  # the text may hold credentials, so it is not repeated
        raise click.BadParameter("""it must be a JSON object, such as '{"anon": true}'.""")
    return value


def _count_or_auto(_: click.Context, __: click.Parameter, text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise click.BadParameter("it must be a whole number, or auto.")
    return text if text == "auto" else int(text)


def _number_or_word(_: click.Context, __: click.Parameter, text: str | None) -> Any:
    try:
        return text if text is None else float(text)
    except ValueError:
        return text  # the library knows the words


def _numbers(_: click.Context, __: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise click.BadParameter(
            "it must be numbers with commas between, such as 0.01,0.1,1."
        ) from None


def _one_or_several(_: click.Context, __: click.Parameter, names: tuple[str, ...]) -> Any:
    return list(names) if len(names) > 1 else next(iter(names), None)


def _only_one(_: click.Context, __: click.Parameter, names: tuple[str, ...]) -> str | None:
    if len(set(names)) > 1:
        raise click.BadParameter("it takes one column. To use several, join them into one first.")
    return next(iter(names), None)


def _by_name(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> Any:
    """One number, JSON, the path of a file, or else a dict from any number of NAME=NUMBER."""
    if not texts:
        return None
    try:
        if texts[-1].lstrip().startswith(("{", "[")):
            return json.loads(texts[-1])
        if all("=" in text for text in texts) and not Path(texts[-1]).is_file():
            pairs = (text.rpartition("=") for text in texts)
            return {name.strip(): float(value) for name, _, value in pairs}
    except (ValueError, OSError):
        raise click.BadParameter("it must be NAME=NUMBER, JSON, or a file.") from None
    try:
        return float(texts[-1])
    except ValueError:
        return texts[-1]


def _blocks(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
    if not texts or texts[-1].lstrip().startswith(("{", "[")) or "=" not in texts[-1]:
        return _by_name(context, option, texts[-1:])
    pairs = (text.partition("=") for text in texts)
    return {label.strip(): [name.strip() for name in names.split(",")] for label, _, names in pairs}


class ModelCommand(click.Command):
    """--standardize takes no value unless that is the word numeric, so DATA may follow it."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words: list[str] = []
        for word in args:
            is_value = word == "numeric" and words[-1:] == ["--standardize"]
            if is_value and not Path(word).exists():
                word = f"{words.pop()}={word}"
            words.append(word)
        rest = super().parse_args(
            ctx, [w.removesuffix("=numeric") if w == _NUMERIC else w for w in words]
        )
        if _NUMERIC in words:
            ctx.params["standardize"] = "numeric"
        return rest


storage = click.option(
    "--storage-options",
    metavar="JSON",
    envvar="DACV_STORAGE_OPTIONS",
    callback=_json_object,
    help="Passed to fsspec for URLs. Also read from DACV_STORAGE_OPTIONS.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing output.")

data = group(
    click.argument("data"),
    click.option(
        "--y",
        "--target",
        metavar="NAME",
        multiple=True,
        callback=_one_or_several,
        help="The response; repeat it for several.  [default: y]",
    ),
    click.option("--sample-weight", "--weight", metavar="NAME", help="The weights."),
    click.option("--offset", metavar="NAME", help="A term added to the linear predictor."),
    click.option("--exposure", metavar="NAME", help="Its logarithm is added to the offset."),
    click.option(
        "--row-id",
        metavar="NAME",
        multiple=True,
        callback=_only_one,
        help="Names rows in every output; never a feature.",
    ),
    click.option("--matrix", "--layer", metavar="NAME", help="Which array is X, such as raw/X."),
    click.option(
        "--drop", metavar="NAME", multiple=True, help="A column to leave out; repeatable."
    ),
    click.option("--one-hot", is_flag=True, help="Encode every column of text or categories."),
    click.option(
        "--one-hot-column", metavar="NAME", multiple=True, help="Encode this one too; repeatable."
    ),
    click.option(
        "--missing", metavar="error|drop|indicator", help="For missing numbers.  [default: error]"
    ),
    click.option("--format", metavar="NAME", help="Such as zarr, csv, parquet, xlsx or libsvm."),
    click.option("--encoding", metavar="NAME", help="Of a text file, such as cp1251."),
    click.option("--delimiter", metavar="CHAR", help="Between columns, or the word tab."),
    click.option("--decimal", metavar=".|,", help="The decimal mark."),
    click.option("--header-row", type=int, metavar="N", help="The header's line; 0 if none."),
    click.option("--sheet", metavar="NAME", help="Of a workbook; or its position, from 0."),
    click.option("--scratch", metavar="PATH", help="Shared with the workers, for copies of X."),
    storage,
)

labels = group(
    click.option("--groups", metavar="NAME", help="Labels; each group is left out whole."),
    click.option("--time", metavar="NAME", help="Numbers or dates, to validate forwards."),
    click.option("--no-groups", is_flag=True, help="Ignore the groups of converted data."),
    click.option("--no-time", is_flag=True, help="Ignore the times of converted data."),
)

folds = group(
    click.option(
        "--folds", type=int, metavar="K", help="Exact K-fold: of rows, groups, or blocks of time."
    ),
    click.option(
        "--gap",
        metavar="SPAN",
        callback=_number_or_word,
        help="Before each block: in the unit of --time, or a duration such as 7D.",
    ),
)


def take_reading(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the flags of `data` and `labels` from the options, as keywords for `open_data`."""
    from dacv._data.options import READING, as_list

    for name in ("groups", "time"):
        if options.pop(f"no_{name}", False):
            if options.get(name) is not None:
                raise click.UsageError(f"--{name} and --no-{name} contradict each other. Keep one.")
            options[name] = False
    reading = {name: options.pop(name) for name in READING if name in options}
    reading["one_hot"] = as_list(reading.get("one_hot")) + as_list(
        options.pop("one_hot_column", None)
    )
    return reading


def family(required: bool) -> Callable[[F], F]:
    return click.option(
        "--family",
        required=required,
        metavar="NAME",
        help="gaussian, logistic, multinomial, poisson, gamma, tweedie or negative_binomial.",
    )


model_without_family = group(
    click.option("--power", type=float, help="The tweedie power, between 1 and 2."),
    click.option(
        "--size",
        metavar="NUMBER|auto",
        callback=_number_or_word,
        help="The negative binomial size.",
    ),
    click.option(
        "--l1-ratio", type=float, help="The L1 share of the penalty: 0 for ridge, 1 for the lasso."
    ),
    click.option("--positive", metavar="LABEL", help="The class that counts as 1."),
    click.option(
        "--fit-intercept/--no-fit-intercept", default=True, help="An intercept, by default."
    ),
    click.option(
        "--standardize",
        is_flag=True,
        help="Penalise on the scale of unit variance. --standardize=numeric spares 0/1 columns.",
    ),
    click.option(
        "--penalty-factor",
        metavar="NAME=NUMBER|JSON|FILE",
        multiple=True,
        callback=_by_name,
        help="Multiplies a column's penalty, and 0 removes it; repeatable.",
    ),
    click.option(
        "--blocks",
        metavar="LABEL=A,B,...|JSON|FILE",
        multiple=True,
        callback=_blocks,
        help="Columns that share a penalty; repeatable.",
    ),
)

model = group(family(required=True), model_without_family)

formula = click.option("--formula", metavar="TEXT", help="Such as 'y ~ s(x) + z + (1|g)'.")

lam = click.option(
    "--lam",
    metavar="NUMBER|NAME=NUMBER|JSON",
    multiple=True,
    callback=_by_name,
    help="The penalty; or each term's, repeatable.  [default: tuned]",
)

lams = click.option(
    "--lams",
    metavar="A,B,...",
    callback=_numbers,
    help="The penalties.  [default: found from the data]",
)

per_target = click.option(
    "--per-target", is_flag=True, help="Tune a penalty for each of several responses."
)

route = group(
    click.option(
        "--hessian", default="auto", metavar="ROUTE", help="auto, sketch, nystrom, full or gram."
    ),
    click.option("--rank", type=int, help="The rank of a sketch.  [default: as needed]"),
)

method = group(
    click.option(
        "--standard-errors/--no-standard-errors",
        default=None,
        help="For every coefficient.  [default: with a formula]",
    ),
    click.option(
        "--standard-errors-for",
        metavar="NAME",
        multiple=True,
        help="Only for this column or term; repeatable.",
    ),
    click.option("--approx", default="ns", metavar="ns|ij", help="Newton step, or jackknife."),
    route,
    click.option(
        "--refit",
        default="auto",
        metavar="N|auto",
        callback=_count_or_auto,
        help="Refit the N least certain rows exactly.  "
        "[default: refit where that would certify the risk]",
    ),
    click.option(
        "--audit",
        default="auto",
        metavar="N|auto",
        callback=_count_or_auto,
        help="Refit N random rows to check the risk.  "
        "[default: if the bounds are wide, audit until the verdict is settled]",
    ),
    click.option("--seed", type=int, default=0, help="For the sketch, probes and audit."),
    click.option("--max-iter", type=int, default=500, help="The most steps of a fit."),
)

output = group(
    click.option("--out", "--output", "output", metavar="PATH", help="Store the result as Zarr."),
    overwrite,
    as_json,
)

max_risk = click.option("--max-risk", type=float, help="Exit with 3 if the risk is above this.")

gates = group(
    max_risk,
    click.option("--baseline", metavar="RESULT", help="Exit with 3 if clearly worse than this."),
)

cluster = group(
    click.option(
        "--scheduler",
        metavar="ADDRESS",
        help="Join this cluster. By default one is started, unless the data is small.",
    ),
    click.option(
        "--workers",
        type=click.IntRange(0),
        metavar="N",
        help="Local workers; 0 runs in this process.  [default: one a core, or 0 for small data]",
    ),
    click.option("--threads-per-worker", type=click.IntRange(1), metavar="N", help="[default: 1]"),
    click.option("--memory-limit", metavar="SIZE", help="For each local worker, such as 4GB."),
    click.option(
        "--dashboard-port",
        type=click.IntRange(0, 65535),
        metavar="PORT",
        help="On loopback.  [default: 8787]",
    ),
    click.option(
        "--wait", metavar="TIME", help="For workers, or while nothing moves.  [default: 60s]"
    ),
    click.option("--stream", is_flag=True, help="Read X on every pass, even if it would fit."),
    click.option("--quiet", "-q", is_flag=True, help="Show no progress."),
)
