"""What the graph of a Dask array tells about where its values come from."""

import re
from collections.abc import Iterator
from typing import Any

from dask.task_spec import DataNode

from dacv._errors import InputError

#: Tasks of a data frame's shuffle on disk, and of its shuffle or merge from worker to worker.
#: The shuffles of dask.array, and a frame's shuffle by tasks, always give the same order.
_UNORDERED = re.compile(r"zpartd-|shuffle-transfer-|hash-join-transfer-")


def _layers(array: Any) -> dict[Any, Any]:
    return dict(getattr(getattr(array, "dask", None), "layers", {}))


def check_row_order(array: Any, name: str) -> None:
    """X and y are computed apart, and X on every pass, so the order must be the same each time."""
    keys = (key for layer in _layers(array).values() if layer.is_materialized() for key in layer)
    names = {key[0] if isinstance(key, tuple) else key for key in keys}
    if any(_UNORDERED.search(str(each)) for each in names):
        raise InputError(
            f"{name} is a Dask array made from a data frame that was shuffled, sorted or merged, "
            "so its rows may come in another order each time that it is computed. Pass the data "
            "frame itself, with the name of its response as y."
        )


def wrapped_arrays(array: Any) -> Iterator[tuple[str, Any]]:
    """Whatever `from_zarr` or `from_array` put in the graph, with the layer that reads it."""
    for name, layer in _layers(array).items():
        if str(name).startswith("original-"):
            found = [layer.get(name)]
        elif str(name).startswith(("from-zarr-", "array-")) and hasattr(layer, "indices"):
            # With inline_array=True it is an argument of the task.
            found = [*(value for value, _ in layer.indices), *getattr(layer.task, "args", ())]
        else:
            continue
        for value in found:
            value = value.value if isinstance(value, DataNode) else value
            if hasattr(value, "attrs") and hasattr(value, "shape"):
                yield name.removeprefix("original-"), value


def untouched_original(array: Any) -> Any:
    """The stored array that a Dask array only reads and rechunks, or None."""
    for reader, stored in wrapped_arrays(array):
        others = _layers(array).keys() - {reader, f"original-{reader}"}
        if stored.shape == array.shape and all(str(n).startswith("rechunk-") for n in others):
            return stored
    return None
