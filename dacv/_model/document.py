"""A model as a JSON document. docs/result-format.md is its specification."""

import json
from dataclasses import fields
from typing import Any

import numpy as np

from dacv._data.formulas.design import Design
from dacv._data.limits import MAX_COLUMNS
from dacv._data.used_columns import VERY_WIDE
from dacv._errors import InputError
from dacv._math.families import FAMILIES, Family
from dacv._math.quantiles import Quantiles
from dacv._math.types import Array
from dacv._model.parameters import ROLES, Parameters
from dacv._model.preparation import Preparation
from dacv._storage.locations import Location, is_storage_fault
from dacv._version import __version__

#: Version 2 may list only the columns that are not zero. A model that lists all is still version 1.
FORMAT_VERSION = 2
_KIND = "model"


def _settings_of(family: Family | type[Family]) -> list[str]:
    return [entry.name for entry in fields(family) if entry.name != "count"]


def _label(label: Any) -> Any:
    """A label of another type, such as a date, becomes text, as it does in a stored result."""
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float) else str(label)


def _by_column(values: Array) -> Any:
    """Lists; or if the columns are very many and mostly zero, an object with only the others."""
    if (width := values.shape[-1]) >= VERY_WIDE:
        columns = np.flatnonzero(np.atleast_2d(values).any(axis=0))
        if 2 * len(columns) < width:
            columns = columns if len(columns) else np.zeros(1, int)
            listed = {"columns": columns.tolist(), "values": values[..., columns].tolist()}
            return {"width": width} | listed
    return values.tolist()


def as_document(model: Parameters, quantiles: Quantiles) -> dict[str, Any]:
    family, coef = model.family, _by_column(model.coef)
    effects = None if model.missing_effects is None else _by_column(model.missing_effects)
    return {
        "dacv_format": _KIND,
        "format_version": 2 if isinstance(coef, dict) or isinstance(effects, dict) else 1,
        "dacv_version": __version__,
        "family": family.name,
        "family_settings": {name: float(getattr(family, name)) for name in _settings_of(family)},
        "labels": list(map(_label, model.labels)),
        "has_labels": model.has_labels,
        "intercept": np.asarray(model.intercept).tolist(),
        "coef": coef,
        "feature_names": model.feature_names,
        "one_hot": model.one_hot,
        "missing": model.missing,
        "missing_effects": effects,
        "design": model.design and model.design.to_json(),
        "first_index": model.first_index,
        "selects_columns": model.selects_columns,
        "roles": model.roles,
        "has_offset": model.has_offset,
        "earlier_steps": model.earlier_steps,
        **({"preparation": model.preparation.to_json()} if model.preparation else {}),
        "quantiles": quantiles.to_json(),
    }


def as_text(document: dict[str, Any]) -> str:
    """With a line for each entry, so that two models can be compared line by line."""
    lines = (f'  "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def is_model_file(location: Location) -> bool:
    """Whether it should be read as one. A result is a folder, whatever it is called."""
    if location.url.lower().endswith(".json"):
        return location.is_file() or not location.exists()
    return location.is_local and location.is_file()


def read_document(location: Location) -> Any:
    try:
        with location.open() as file:
            start = file.read(64)
            # Another kind of file may be far too large to read.
            is_json = start.removeprefix(b"\xef\xbb\xbf").lstrip()[:1] in (b"{", b"")
            text = start + file.read() if is_json else b"null"
    except Exception as error:
        if not is_storage_fault(error):
            raise
        raise InputError(f"Cannot read {location} ({location.explain(error)}).") from None
    try:
        return json.loads(text, parse_constant=_refuse_constant, parse_float=_finite)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{location} is damaged: it is not whole and strict JSON ({error}). Save it again."
        ) from None


def _refuse_constant(word: str) -> float:
    raise ValueError(f"it holds {word}")


def _finite(word: str) -> float:
    return number if abs(number := float(word)) < np.inf else _refuse_constant(word)


def from_document(document: Any, name: str) -> tuple[Parameters, Quantiles]:
    """`name` is what messages call it."""
    if not isinstance(document, dict) or document.get("dacv_format") != _KIND:
        raise InputError(
            f"{name} is not a dacv result or model. Give the Zarr folder of a result, or a file "
            "that result.model.save wrote."
        )
    try:
        if (version := _entry(document, "format_version", int)) <= FORMAT_VERSION:
            model = _parameters(document)
            return model, _quantiles(_entry(document, "quantiles", dict), model)
    except KeyError as error:
        raise InputError(f"{name} is damaged: {error} is missing. Save it again.") from None
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(f"{name} is damaged: {str(error).rstrip('.')}. Save it again.") from None
    raise InputError(
        f"{name} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade dacv."
    )


def _require(is_sound: object, key: str) -> None:
    if not is_sound:
        raise ValueError(f"{key!r} does not fit the rest of the model")


def _entry(document: dict[str, Any], key: str, kind: Any) -> Any:
    if not isinstance(document[key], kind):
        raise TypeError(f"{key!r} holds the wrong type of value")
    return document[key]


def _names(document: dict[str, Any], key: str) -> list[str]:
    names: list[str] = _entry(document, key, list)
    _require(all(isinstance(name, str) for name in names), key)
    return names


def _numbers(document: dict[str, Any], key: str) -> Array:
    values = np.array(document[key])
    if values.dtype.kind not in "iuf" or not values.size:
        raise TypeError(f"{key!r} must hold only numbers")
    return values.astype(np.float64)


def _columns(document: dict[str, Any], key: str) -> Array:
    """Whatever `_by_column` gives."""
    if not isinstance(stored := document[key], dict):
        return _numbers(document, key)
    width, values = _entry(stored, "width", int), _numbers(stored, "values")
    columns = np.array(_entry(stored, "columns", list))
    _require(columns.dtype.kind == "i" and columns.shape == values.shape[-1:], key)
    # Each column may have an indicator of its missing values.
    _require(
        (np.diff(columns, prepend=-1, append=width) > 0).all() and width <= 2 * MAX_COLUMNS, key
    )
    whole = np.zeros((*values.shape[:-1], width))
    whole[..., columns] = values
    return whole


def _family(document: dict[str, Any], outputs: tuple[int, ...]) -> Family:
    _require(document["family"] in FAMILIES, "family")
    kind, settings = FAMILIES[document["family"]], _entry(document, "family_settings", dict)
    family = kind(**{name: float(settings[name]) for name in _settings_of(kind)})
    family = family.with_outputs(outputs[0] if outputs else None)
    _require(family.outputs == outputs, "intercept")
    return family


def _design(stored: dict[str, Any], width: int) -> Design:
    design = Design.from_json(stored)
    _require(design.n_columns == width, "design")
    for piece in design.pieces:
        _require(len(piece.cells) == len(piece.is_coded) and piece.is_coded.dtype == bool, "design")
        piece.levels_of(piece.cells)  # which raises if a level is lost
        values = piece.product([np.ones(1)] * len(piece.numbers), 1)
        _require(piece.copied or values.shape == (1, piece.width), "design")
    return design


def _quantiles(stored: dict[str, Any], model: Parameters) -> Quantiles:
    quantiles = Quantiles.from_json(stored)
    count = 1 if model.has_labels else np.size(model.intercept)
    _require(
        quantiles.are_classes == model.has_labels and len(quantiles.bands) == count, "quantiles"
    )
    _require((np.diff(quantiles.shares) > 0).all() and quantiles.n_rows >= 0, "quantiles")
    for bands in quantiles.bands:
        height = len(bands.edges) + 1
        _require(bands.values.shape == (height, len(quantiles.shares)), "quantiles")
        _require(bands.at_limits.shape == (height, 2), "quantiles")
        _require(not any(np.isnan(each).any() for each in vars(bands).values()), "quantiles")
    return quantiles


def _parameters(document: dict[str, Any]) -> Parameters:
    coef, intercept = _columns(document, "coef"), _numbers(document, "intercept")
    _require(coef.ndim == intercept.ndim + 1 and coef.shape[:-1] == intercept.shape, "coef")
    family, width = _family(document, intercept.shape), coef.shape[-1]
    labels, roles = _entry(document, "labels", list), _entry(document, "roles", dict)
    n_labels = family.outputs[0] if family.outputs else 2 * (family.name == "logistic")
    _require(len(labels) == n_labels, "labels")
    _require(all(k in ROLES and isinstance(v, str | None) for k, v in roles.items()), "roles")
    _require(document["missing"] in ("error", "drop", "indicator"), "missing")
    names = effects = None
    if document["feature_names"] is not None:
        names = _names(document, "feature_names")
        _require(len(names) == width, "feature_names")
    if document["missing_effects"] is not None:
        effects = _columns(document, "missing_effects")
        is_alike = effects.ndim == coef.ndim and effects.shape[:-1] == intercept.shape
        _require(is_alike and effects.shape[-1] <= width, "missing_effects")
    return Parameters(
        family=family,
        coef=coef,
        intercept=intercept if intercept.ndim else float(intercept),
        feature_names=names,
        labels=labels,
        has_labels=_entry(document, "has_labels", bool),
        one_hot=_names(document, "one_hot"),
        missing=document["missing"],
        missing_effects=effects,
        design=None if document["design"] is None else _design(document["design"], width),
        first_index=_entry(document, "first_index", int | None),
        selects_columns=_entry(document, "selects_columns", bool),
        roles=roles,
        has_offset=_entry(document, "has_offset", bool),
        earlier_steps=_names(document, "earlier_steps"),
        preparation=Preparation.from_json(document.get("preparation")),
    )
