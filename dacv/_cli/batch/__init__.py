"""`dacv batch`: many jobs, which share a cluster if they need one."""

import json
import logging
import sys
import time
from typing import Any

import click

from dacv._cli import flags
from dacv._cli.cluster import ClusterOptions, Runner
from dacv._cli.gates import Gates
from dacv._cli.terminal import BAD_INPUT, FAILED_RUN, MISSED_GATE, describe_failure
from dacv._errors import InputError

logger = logging.getLogger("dacv")

_STATUS = {FAILED_RUN: "failed", BAD_INPUT: "bad input", MISSED_GATE: "missed gate"}
_SCALARS = (
    "risk",
    "risk_se",
    "train_risk",
    "lam",
    "n_rows",
    "n_uncertified",
    "hessian",
    "rank",
    "passes",
)
_COLUMNS = (
    "name",
    "status",
    *_SCALARS,
    "risk_lower",
    "risk_upper",
    "audited_risk",
    "seconds",
    "output",
    "message",
    "left_out",
    "null_risk",
    "explained",
)


@click.command()
@click.argument("jobs")
@click.option("--overwrite", is_flag=True, help="Run every job again, and replace any result.")
@flags.storage
@flags.as_json
@flags.cluster
@click.pass_context
def batch(
    ctx: click.Context,
    /,
    jobs: str,
    overwrite: bool,
    storage_options: Any,
    as_json: bool,
    **options: Any,
) -> None:
    """Run the jobs in the TOML file JOBS, but for those that are done and unchanged."""
    from dacv._cli.batch.jobs import read_jobs
    from dacv._results.display.plain import aligned, printable
    from dacv._results.storage.files import new_text_file, write_csv
    from dacv._storage.arrays import strict_json

    listed, summary = read_jobs(jobs, storage_options)
    with ClusterOptions(**options).on_demand() as runner:
        rows = [_attempt(job, overwrite, runner) for job in listed]
    # A penalty for each response, or for each term, does not fit in a cell.
    flat = [{k: v for k, v in row.items() if k != "lam" or isinstance(v, float)} for row in rows]
    with new_text_file(summary, overwrite=True) as file:
        write_csv(file, [_COLUMNS, *([row.get(name) for name in _COLUMNS] for row in flat)])

    if as_json:
        click.echo(
            json.dumps(strict_json({"jobs": rows, "summary": str(summary)}), allow_nan=False)
        )
    else:
        shown = ("risk", "risk_se", "lam")
        cells = [
            [printable(r["name"]), r["status"], *(f"{r[k]:.5g}" if k in r else "" for k in shown)]
            for r in flat
        ]
        _echo(f"{aligned([['name', 'status', *shown], *cells])}\n\nSummary: {summary}")
    statuses = {row["status"] for row in rows}
    ctx.exit(next((code for code, status in _STATUS.items() if status in statuses), 0))


def _echo(text: str) -> None:
    try:
        click.echo(text)
    except UnicodeEncodeError:  # a name has letters that the output's encoding lacks
        encoding = sys.stdout.encoding
        click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def _attempt(job: Any, overwrite: bool, runner: Runner) -> dict[str, Any]:
    """One job's row of the summary. Its failure stops no other job."""
    from dacv._cli.batch.baselines import OwnBaseline
    from dacv._cli.batch.receipts import run_unless_done
    from dacv._results.loading import as_result
    from dacv._results.storage.history import record_run

    logger.info("Job %s", job.name)
    row: dict[str, Any] = {"name": job.name}
    started = time.monotonic()
    try:
        options = job.checked_options()
        own = OwnBaseline.take(options, job.output)
        gates = Gates.take(options)
        outcome, ran = run_unless_done(options, job.output, overwrite, runner)
        result = as_result(outcome)
        row |= {name: getattr(result, name) for name in _SCALARS}
        row |= dict(zip(("risk_lower", "risk_upper"), result.risk_bounds, strict=True))
        row |= {"audited_risk": result.audit and result.audit.risk, "output": str(job.output)}
        row["left_out"] = str(result._left_out)
        row |= {"null_risk": result.null_risk, "explained": result._explained}
        missed = []
        try:
            missed = gates.misses(result)
        except InputError as error:
            if own:
                raise InputError(f"{error} {own.remedy}") from error
            raise
        finally:  # the result stands, even if it cannot be compared with its baseline
            had_own = own is not None and gates.baseline is not None
            record_run(job.output, result, bool(missed), is_new=ran, had_own_baseline=had_own)
        notes = []
        if own and gates.baseline is None:
            notes.append("There was no earlier result to hold this one against.")
            logger.info("Job %s: %s", job.name, *notes)
        elif own and missed:
            notes.append(own.remedy)
        if own and not missed:
            own.accept(result, gates.baseline, is_new=ran)
        status = _STATUS[MISSED_GATE] if missed else "done" if ran else "skipped"
        row |= {"status": status, "message": " ".join([*missed, *notes, *result.warnings])}
    except Exception as error:
        code, message = describe_failure(error)
        row |= {"status": _STATUS[code], "message": message}
    if row["status"] in _STATUS.values():
        logger.warning("Job %s: %s. %s", job.name, row["status"], row["message"])
    return row | {"seconds": round(time.monotonic() - started, 1)}
