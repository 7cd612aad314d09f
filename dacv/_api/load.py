"""Opening a stored result or a saved model."""

import os
from typing import Any

from dacv._model.document import is_model_file
from dacv._model.fitted import read_model
from dacv._storage.locations import Location


def load(path: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None) -> Any:
    """Open what :func:`loo`, :func:`tune` or :meth:`FittedModel.save` stored.

    Parameters
    ----------
    path : str or path-like
        The Zarr path or URL that was given as ``output``, or that of a model's JSON file.
    storage_options : dict, optional
        Passed to fsspec for a URL.

    Returns
    -------
    Result, Tuning or FittedModel
        Whichever was stored. Large per-row arrays are read when they are used.

    Raises
    ------
    InputError
        If it is absent, unfinished, damaged, or from a later release.
    """
    location = Location.of(path, storage_options)
    if is_model_file(location):
        return read_model(location)
    from dacv._results.loading import read_public  # here, because a model needs no Dask or Zarr

    return read_public(location)
