"""From an evaluation to a `Result`."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dacv._algorithm.evaluation import Evaluation, Validated
from dacv._algorithm.refits.audit import Audited
from dacv._data.dataset import Dataset
from dacv._data.sources import Source
from dacv._engine.plan import spans
from dacv._engine.tables import Table
from dacv._engine.tasks import concatenate
from dacv._math.covariance import Covariance
from dacv._math.families import Family
from dacv._math.types import Array, Columns, Totals
from dacv._results.result import Result
from dacv._results.values.audit import Audit
from dacv._results.values.columns import RowValues, is_held_in_memory
from dacv._results.values.misses import quantiles_of, squared_misses
from dacv._results.values.record import PER_ROW, Record
from dacv._results.values.terms import Terms
from dacv._session.diagnosis import (
    check_against_null,
    check_convergence,
    check_folds,
    check_group_steps,
    check_refits,
    diagnose,
)
from dacv._session.doubts import doubts_about_terms
from dacv._session.duplicates import check_duplicates
from dacv._session.null import null_risk
from dacv._session.request import GivenFit
from dacv._session.session import Session
from dacv._session.standard_errors import covariance_of
from dacv._session.terms import fitted_terms


@dataclass(frozen=True)
class Fitted:
    """What a result says of its model, on the scale of X."""

    #: For the session's columns; or if it was given, for all the user's.
    coef: Array
    intercept: Any
    rank: int
    spectrum: Array
    refit_rows: Array
    converged: bool
    is_given: bool
    #: Whether the fit started from an earlier one.
    is_warm: bool
    #: If it is not the problem's one number.
    lam: list[float] | dict[str, float] | None = None
    terms: Terms | None = None
    covariance: Covariance | None = None


def assemble(
    session: Session,
    evaluation: Evaluation,
    audited: Audited | None,
    given: GivenFit | None = None,
    lams: Array | None = None,
    is_warm: bool = False,
    correction: tuple[float, float | None] | None = None,
) -> Result:
    """Under a ridge penalty, with the warnings that its fit and its steps call for."""
    model, method = session.request.model, session.request.method
    session.notes.add(check_refits(evaluation.estimator.refits, evaluation.unit))
    if audited and audited.is_exact:
        session.notes.add(check_refits(audited.findings, evaluation.unit))
    unconverged = check_convergence(
        evaluation, given is not None, "fitted_model" in session.data.prior_use
    )
    least = evaluation.least_penalised
    unconverged = unconverged or check_folds(least) or check_group_steps(least)
    troubles = diagnose(
        evaluation,
        rank_is_free=method.rank is None,
        audited=bool(audited),
        standardized=bool(model.standardize),
    )
    session.notes.add(unconverged, *troubles)
    coef, intercept = (
        (given.coef, given.intercept) if given else session.workspace.coefficients(evaluation.fit)
    )
    terms, lam = session.penalties.terms, None if lams is None else lams.tolist()
    if terms and session.lams is not None:
        terms, kept = fitted_terms(session, evaluation)
        values = (evaluation.problem.lam * session.lams).tolist()
        lam = dict(zip(map(str, terms.penalties), values, strict=True))
        if session.request.is_path:
            session.notes.add(*doubts_about_terms(session, evaluation, terms, kept, coef))
    hessian, rows = evaluation.hessian, evaluation.estimator.refits.rows
    flags = unconverged is None, given is not None, is_warm
    described = lam, terms, covariance_of(session, evaluation)
    fitted = Fitted(coef, intercept, hessian.rank, hessian.spectrum(), rows, *flags, *described)
    return result_of(session, evaluation, fitted, audited, correction)


def result_of(
    session: Session,
    evaluation: Validated,
    fitted: Fitted,
    audited: Audited | None,
    correction: tuple[float, float | None] | None,
) -> Result:
    """`correction` is a bias that was measured in the risk, with its standard error."""
    model, method, responses = session.request.model, session.request.method, session.responses
    problem, risk, classes = evaluation.problem, evaluation.risk, responses.classes
    lam, audit, users = problem.lam if fitted.lam is None else fitted.lam, None, session.narrowing
    coef = fitted.coef if fitted.is_given else users.outward(fitted.coef)
    if audited:
        audit = Audit(audited.risk, audited.interval, audited.findings.rows, audited.findings.eta)
    session.notes.add(check_duplicates(session.survey, evaluation, session.job))
    null = null_risk(session.job, problem)
    session.notes.add(check_against_null(evaluation, null))
    rows, has_labels = _row_values(session, evaluation), responses.has_labels
    record = Record(
        family=problem.family.name,
        lam=lam,
        risk=float(risk.value),
        risk_se=risk.standard_error,
        risk_bounds=risk.bounds,
        train_risk=risk.training,
        hessian=session.job.route.name,
        rank=fitted.rank,
        passes=session.reader.passes,
        intercept=np.asarray(fitted.intercept).tolist(),
        n_rows=problem.n_rows,
        n_features=coef.shape[-1],
        n_uncertified=risk.uncertified,
        sketch_error=float(evaluation.sketch_error),
        effective_df=risk.degrees_of_freedom,
        converged=fitted.converged,
        positive=classes and classes.positive,
        negative=classes and classes.negative,
        seed=method.seed,
        settings=model.settings()
        | asdict(method)
        | {
            "lam": lam,
            "first_index": session.data.first_index,
            "one_hot": session.data.encoded,
            "missing": session.data.missing,
            **session.missing.report,
            **session.data.prior_use,
            **({"columns_like_codes": session.codes} if session.codes else {}),
            "coef_given": fitted.is_given,
            **({"started_from_earlier_fit": True} if fitted.is_warm else {}),
            "has_offset": not {"offset", "exposure"}.isdisjoint(session.data.per_row),
        },
        warnings=list(session.notes.texts),
        response_checksum=session.responses.checksum,
        source=session.data.origin,
        left_out=session.splitting.left_out,
        n_outputs=problem.width if problem.family.outputs else None,
        classes=responses.labels,
        targets=responses.targets,
        target_risks=None if risk.targets is None else risk.targets.tolist(),
        null_risk=null,
        covariates_risk=session.covariates_risk,
        roles=_roles(session.data),
        correction=correction and float(correction[0]),
        correction_error=correction and correction[1],
        **({} if has_labels else _dispersions(rows, problem.family)),
    )
    return Result(
        record,
        rows,
        coef=coef,
        spectrum=fitted.spectrum / problem.total_weight,
        feature_names=users.features.names or None,
        missing_effects=users.missing_effects(session.missing.effects(users.inward(coef))),
        feature_scales=users.outward(session.survey.spread),
        refit_rows=fitted.refit_rows,
        audit=audit,
        terms=users.terms(fitted.terms),
        covariance=users.covariance(fitted.covariance),
        levels=session.levels,
        penalty_factors=None if model.formula else users.penalties.factors,
        # The model must outlive the cluster.
        quantiles=quantiles_of(rows, problem.family, has_labels) if rows.on_workers else None,
    )


def _dispersions(rows: RowValues, family: Family) -> dict[str, Any]:
    squares = squared_misses(rows, family)
    tamed = None if family.outputs else float(squares.tamed_mean[0])
    return {"dispersion": squares.mean.reshape(family.outputs).tolist(), "usual_dispersion": tamed}


def _roles(data: Dataset) -> dict[str, Any]:
    given = [role for role in data.per_row if role != "y"]
    roles = {role: data.roles.get(role) for role in ("target", *given)}
    return roles | ({"row_id": data.row_id_name} if data.is_indexed else {})


def _named(columns: Columns, span: tuple[int, int], names: Source) -> Columns:
    return columns | {"row_id": np.asarray(names.read(*span), names.dtype)}


def _kinds(columns: Columns) -> Totals:
    extra = {name: values.dtype for name, values in columns.items() if name not in PER_ROW}
    return {"kinds": [(extra, {name: values.shape[1:] for name, values in columns.items()})]}


def _row_values(session: Session, evaluation: Validated) -> RowValues:
    reader, ranges = session.reader, spans(session.reader.plan.parts)
    table = reader.taken_from(session.workspace.engine, evaluation.by_row())
    table = session.responses.with_exposure(table)
    table = session.splitting.with_columns(session.missing.blank(table), session.missing.dropped)
    if (names := session.data.row_id) is not None:
        cuts = Table.of(reader.backend, [names.cut(*rows) for rows in ranges])
        table = table.map("collect", _named, Table.of(reader.backend, ranges), cuts)
    problem, is_stored = evaluation.problem, session.output is not None
    workers_write = is_stored and reader.is_cluster
    if not workers_write and is_held_in_memory(problem.n_rows, is_stored, problem.width):
        return RowValues(concatenate(table.gather("collect")))
    return RowValues.of_table(table, ranges, *table.reduce("collect", _kinds)["kinds"][0])
