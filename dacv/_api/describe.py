"""What a data set is, and what a run on it would take. X is not read."""

from typing import Any

from dask.utils import format_bytes

from dacv._api.options import check_method
from dacv._data.dataset import Dataset
from dacv._data.names import listed
from dacv._engine.plan import Resources
from dacv._errors import InputError
from dacv._results.display.plain import as_text
from dacv._session.planning import plan_job

#: Typical passes with the fit, and with `coef` given.
_PASSES = {"sketch": (35, 10), "nystrom": (26, 8), "full": (13, 3), "gram": (3, 3)}


def describe(data: Dataset, resources: Resources, hessian: str, rank: int | None) -> dict[str, Any]:
    X, method = data.X, check_method("ns", hessian, rank, 0, 0, 0, 1)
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
    try:
        plan, route = plan_job(data, method, resources, None)
    except InputError as refusal:
        return description | {"refusal": str(refusal)}
    passes, with_coef = _PASSES[route.name]
    has_groups = "groups" in data.per_row
    regrouping = int(has_groups and not plan.keeps_x)  # unless they are in order already
    return description | {
        "hessian": route.name,
        "rank": route.rank if route.is_sketched else None,
        "keeps_x": plan.keeps_x,
        "kept_share": round(plan.kept_share, 2),
        "rows_on_disk": plan.spills,
        "thread_memory": round(plan.data_memory + route.task_bytes()),
        "thread_memory_available": round(resources.thread_memory),
        "driver_memory": round(route.driver_bytes()),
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
    if "refusal" in found:
        return as_text(found["source"], rows, [found["refusal"]])
    needed, available = (
        format_bytes(found[k]) for k in ("thread_memory", "thread_memory_available")
    )
    rows += [
        ("route", found["hessian"] + (f", from rank {found['rank']}" if found["rank"] else "")),
        ("X is", _kept_in_words(found)),
        ("worker memory", f"{needed} of {available} on each of {found['threads']} threads"),
        ("driver memory", format_bytes(found["driver_memory"])),
        ("passes", f"about {found['passes']}, or {found['passes_with_coef']} with coef given"),
    ]
    if found["rows_on_disk"]:
        rows.append(("per-row values", "on disk, as they do not fit in memory"))
    if more := found["passes_to_refit_groups"]:
        rows.append(
            ("groups", f"about {more} more passes if they are few or large, and so refitted")
        )
    return as_text(found["source"], rows, [])
