"""What a data set is, and what a job on it would take."""

from dataclasses import replace
from typing import Any

from dask.utils import format_bytes

from dacv._api import options
from dacv._api.tune import check_grid
from dacv._data.dataset import Dataset
from dacv._data.names import listed
from dacv._engine.engine import current_backend
from dacv._engine.plan import Resources
from dacv._engine.progress import Progress
from dacv._errors import InputError
from dacv._results.display.plain import as_text
from dacv._session.bundles import wanted_columns
from dacv._session.narrowing import may_be_narrowed
from dacv._session.preparation import Outline
from dacv._session.request import Request

#: Typical passes with the fit, and with `coef` given.
_PASSES = {
    "sketch": (35, 10),
    "nystrom": (26, 8),
    "full": (13, 3),
    "gram": (3, 3),
    "active": (10, 10),
}
_UPPER_LIMIT = (
    "These sizes are upper limits, as X was not read. A job first finds the columns that are in "
    "use, and needs memory only for those, so it may fit even if these do not."
)


def _request(data: Dataset, hessian: str, rank: int | None, asked: dict[str, Any]) -> Request:
    """With a family, the job that `dacv run` would do. Without, one fit of any one-output model."""
    get, lam, grid = asked.get, asked.get("lam"), check_grid(asked.get("lams"))
    if lam is not None and grid:
        raise InputError("--lam sizes one fit, and --lams a tuning. Give one of them.")
    model = options.check_model(
        get("family", "gaussian"),
        get("power"),
        get("size"),
        get("fit_intercept", True),
        get("standardize", False),
        get("positive"),
    )
    method = options.check_method(
        get("approx", "ns"), hessian, rank, get("refit", 0), get("audit", 0), 0, 1
    )
    model = options.with_terms(model, get("penalty_factor"), get("blocks"), data)
    model = options.with_l1(model, get("l1_ratio", 0.0), method, data)
    if "family" not in asked:  # a store's times need not be the job's
        data = replace(data, per_row={k: v for k, v in data.per_row.items() if k != "time"})
    folding = options.check_folding(get("folds"), get("gap"), model, method, data)
    errors = options.check_standard_errors(get("standard_errors"), model)
    if grid or (lam is None and "family" in asked):
        options.check_l1_penalties(grid or [], model)
        return Request(model, method, folding, {"lams": grid}, errors)
    lam = options.check_penalties(1.0 if lam is None else lam, model)
    return Request.at(model, method, folding, lam, None, errors)


def describe(
    data: Dataset, resources: Resources, hessian: str, rank: int | None, **asked: Any
) -> dict[str, Any]:
    """`asked` has keywords of `loo` or `tune`. Classes are counted, and a formula is learned."""
    X, request = data.X, _request(data, hessian, rank, asked)
    edges = X.chunk_edges()
    description = {
        "source": data.origin,
        "n_rows": X.shape[0],
        "n_features": X.shape[1],
        "dtype": str(X.dtype),
        "nonzeros": X.nonzeros,
        "bytes_per_pass": round(X.shape[0] * X.row_bytes),
        "chunk_rows": None if edges is None else int(edges[1]),
        "inputs": list(data.per_row),
        "n_targets": data.n_targets,
        "first_target_names": data.target_names and data.target_names[:8],
        "first_feature_names": data.feature_names and data.feature_names[:8],
        "threads": resources.threads,
    }
    if request.model.family.has_classes and "y" not in data.per_row:
        raise InputError("The classes must be counted, so name the response with --y.")
    outline = Outline.of(data, request, current_backend(), Progress(enabled=False))
    description |= {
        "n_model_columns": outline.data.X.shape[1],
        "n_classes": outline.family.outputs[0] if outline.family.has_classes else None,
        "is_tuning": request.is_path,
        "is_upper_limit": may_be_narrowed(data),
    }
    try:
        budget, work = outline.planned(resources, is_stored=False)
        if request.standard_errors is True:  # a sketch refuses to find so many
            wanted_columns(True, outline.features, outline.penalties.terms, budget.route)
    except InputError as refusal:
        return description | {"refusal": str(refusal)}
    plan, route, peak, ceiling = budget.plan, budget.route, budget.peak(work), budget.ceiling(work)
    passes, with_coef = _PASSES[route.name]
    has_groups = work.has_groups and not work.folds
    regrouping = int(has_groups and not plan.keeps_x)  # unless they are in order already
    return description | {
        "hessian": route.name,
        "rank": route.rank if route.is_sketched else None,
        "keeps_x": plan.keeps_x,
        "kept_share": round(plan.kept_share, 2),
        "rows_on_disk": plan.spills,
        "thread_memory": round(peak.thread),
        "thread_memory_at_most": round(ceiling.thread),
        "thread_memory_available": round(resources.thread_memory),
        "driver_memory": round(peak.driver),
        "driver_memory_at_most": round(ceiling.driver),
        "driver_memory_available": round(resources.driver_memory),
        "passes": passes + regrouping,
        "passes_with_coef": with_coef + regrouping,
        # Refits share their passes, so they take about as many as the fit.
        "passes_to_refit_groups": passes - with_coef if has_groups else None,
    }


def _kept_in_words(found: dict[str, Any]) -> str:
    if found["keeps_x"]:
        return "read once and kept in memory"
    if share := found["kept_share"]:
        return f"about {share:.0%} kept in memory, and the rest streamed on every pass"
    return "streamed on every pass"


def _memory_in_words(found: dict[str, Any], who: str, where: str = "") -> str:
    planned, most, available = (
        found[f"{who}_memory{ending}"] for ending in ("", "_at_most", "_available")
    )
    more = f", or up to {format_bytes(most)} on hard data" if most > 1.1 * planned else ""
    return f"{format_bytes(planned)} of {format_bytes(max(available, 0))}{where}{more}"


def describe_in_words(found: dict[str, Any]) -> str:
    kind = f"dense {found['dtype']}"
    if found["nonzeros"] is not None:
        kind = f"sparse, {found['nonzeros']:,} stored values"
    rows = [
        ("X", f"{found['n_rows']:,} rows × {found['n_features']:,} columns, {kind}"),
        ("size once read", format_bytes(found["bytes_per_pass"])),
        ("per-row inputs", ", ".join(found["inputs"]) or "none found: name the response with --y"),
    ]
    if found["chunk_rows"]:
        rows.append(("chunk height", f"{found['chunk_rows']:,} rows"))
    if count := found["n_targets"]:
        names = found["first_target_names"]
        shown = f": {listed(names)}" + ", ..." * (count > len(names)) if names else ""
        rows.append(("responses", f"{count:,}{shown}"))
    if names := found["first_feature_names"]:
        rows.append(("features", listed(names) + ", ..." * (found["n_features"] > len(names))))
    if found["n_model_columns"] != found["n_features"]:
        rows.append(("the model's columns", f"{found['n_model_columns']:,}"))
    if found["n_classes"]:
        rows.append(("classes", f"{found['n_classes']:,}"))
    notes = [_UPPER_LIMIT] * found["is_upper_limit"]
    if "refusal" in found:
        return as_text(found["source"], rows, [found["refusal"], *notes])
    passes = f"about {found['passes']}, or {found['passes_with_coef']} with coef given"
    if found["is_tuning"]:
        passes = f"about {found['passes']} for one penalty, and more for the tuning"
    rows += [
        ("route", found["hessian"] + (f", from rank {found['rank']}" if found["rank"] else "")),
        ("X is", _kept_in_words(found)),
        (
            "worker memory",
            _memory_in_words(found, "thread", f" on each of {found['threads']} threads"),
        ),
        ("driver memory", _memory_in_words(found, "driver")),
        ("passes", passes),
    ]
    if found["rows_on_disk"]:
        rows.append(("per-row values", "on disk, as they do not fit in memory"))
    if more := found["passes_to_refit_groups"]:
        rows.append(
            ("groups", f"about {more} more passes if they are few or large, and so refitted")
        )
    return as_text(found["source"], rows, notes)
