"""Opening data with the help of the current workers."""

from typing import Any

from dacv._data.dataset import Dataset
from dacv._data.opening import open_dataset
from dacv._data.options import ReadOptions


def open_input(source: Any, options: ReadOptions) -> Dataset:
    return open_dataset(source, options)
