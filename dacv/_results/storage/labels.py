"""Lists of classes or responses in a store."""

from typing import Any

import zarr

from dacv._data.sources import exact_array
from dacv._storage.arrays import write_list


def write_labels(group: zarr.Group, name: str, values: list[Any], *dimensions: str) -> None:
    """Whole numbers that no one type holds are written as text, and never rounded."""
    array = exact_array(values)
    write_list(group, name, list(map(str, values) if array.dtype == object else array), *dimensions)
