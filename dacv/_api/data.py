"""Opening data with options, and converting it to Zarr."""

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from dacv._data.batches import Batch, Stream
from dacv._data.dataset import Dataset
from dacv._data.missing import check_finite
from dacv._data.opening import open_source, with_given
from dacv._data.options import READING, ReadOptions
from dacv._data.spooling import spool
from dacv._data.storing.streams import stream_of
from dacv._data.storing.writing import write_stream
from dacv._data.workers import Hire
from dacv._engine.reading import current_workers, open_input
from dacv._errors import InputError, warn
from dacv._storage.locations import Location
from dacv._storage.output import Output


def open_data(
    source: Any,
    *,
    y: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    exposure: Any = None,
    groups: Any = None,
    time: Any = None,
    row_id: Any = None,
    formula: str | None = None,
    matrix: str | None = None,
    drop: str | Iterable[str] | None = None,
    one_hot: bool | str | Iterable[str] = False,
    missing: Literal["error", "drop", "indicator"] | None = None,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    storage_options: dict[str, Any] | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> Dataset:
    """Open data once, to be passed as the ``X`` of any number of calls.

    A table in files, a query and a CSC matrix are converted into a temporary folder, which lasts
    as long as the returned object. The current Dask client's workers share out the files, and the
    row groups of Parquet.

    Parameters
    ----------
    source : array-like, path or URL
        Anything that :func:`loo` takes as ``X``.
    y, sample_weight, offset : array-like or str, optional
        The values; the name of an array or a column in `source`; or the path of a ``.npy`` file or
        a Zarr array. Several responses are an array or a data frame with a column for each, or a
        list of names.
    exposure : array-like or str, optional
        Likewise. Its logarithm is added to the offset.
    groups : array-like, str or False, optional
        Likewise: labels of any type. Rows with the same label are left out together. A column
        that is named here is no feature, unless `one_hot` names it too. Converted data uses the
        groups that it was converted with, and False ignores them.
    time : array-like, str or False, optional
        Likewise: numbers or dates, for forward validation.
    row_id : array-like, str or False, optional
        Likewise: a name for each row, which then indexes every per-row output. Its column is no
        feature. Integers stay integers, and all else becomes text. By default a pandas index,
        AnnData's ``obs_names`` or an xarray coordinate is kept, as a column of the outputs; False
        keeps nothing.
    formula : str, optional
        As for :func:`loo`. Only the columns that it uses are read, and the data remembers it.
    matrix : str, optional
        Which array is X, such as "raw/X" or "layers/counts". By default "X".
    drop : str or list of str, optional
        Columns to leave out.
    one_hot : bool, str or list of str, default False
        Columns of a table to encode with one indicator for each value. True takes all that hold
        text, categories or dates, and may stand in the list beside names.
    missing : {"error", "drop", "indicator"}, optional
        What a fit does about missing numbers: refuse them, which is the default; give their rows
        no weight and no estimate; or fill in the mean of the column, and add an indicator column.
    format : {"zarr", "csv", "parquet", "feather", "xlsx", "libsvm", "h5ad", "npy", "npz"}, optional
        By default it is told from the content.
    encoding, delimiter, decimal : str, optional
        Of a text file. By default they are detected, and a doubt is reported.
    header_row : int, optional
        The header's line, counting from 1, or 0 if there is none. By default it is detected.
    sheet : str or int, optional
        Of a workbook: its name, or its position from 0. By default the first.
    storage_options : dict, optional
        Passed to fsspec for URLs.
    scratch : str or path-like, optional
        A folder or a URL for the temporary copy, which workers on other machines must be able to
        reach. By default it is Dask's ``temporary-directory``, or the system's.

    Returns
    -------
    object
        An opaque handle for :func:`loo`, :func:`tune`, :func:`exact_loo`, :func:`convert` and
        :meth:`Result.predict`.
    """
    return open_input(source, ReadOptions.of(locals()))


def convert(
    source: Any,
    output: str | os.PathLike[str],
    *,
    dtype: str | None = None,
    overwrite: bool = False,
    **options: Any,
) -> tuple[int, int]:
    """Stream data into a Zarr store that is quick to read, in bounded memory.

    Sparse data stays sparse, and feature names are kept. Every chunk is written with a checksum
    and the store is marked complete, so that later damage is an error. With ``missing``, NaNs are
    stored as NaN, and the store remembers how a fit is to treat them.

    The current Dask client's workers share the job if they can reach the source, and `output` or
    ``scratch``. The store is the same with them as without.

    Parameters
    ----------
    source : array-like, path or URL
        Anything that :func:`open_data` takes.
    output : str or path-like
        A path or URL.
    dtype : {"float32", "float64"}, optional
        For dense X. float32 halves the time of every pass. By default X keeps its own.
    overwrite : bool, default False
        Whether to replace converted data that is already at `output`.
    **options
        The keywords of :func:`open_data`.

    Returns
    -------
    tuple of int
        The shape of X.
    """
    if dtype not in (None, "float32", "float64"):
        raise InputError(f"dtype must be float32 or float64, not {dtype!r}.")
    if unknown := options.keys() - set(READING):
        raise TypeError(f"convert() got an unexpected keyword argument {min(unknown)!r}")
    reading = ReadOptions.of(options)
    hire = partial(current_workers, reading)
    return store_data(source, output, reading, hire, dtype=dtype, overwrite=overwrite)


def store_data(
    source: Any,
    output: str | os.PathLike[str],
    reading: ReadOptions,
    hire: Hire,
    *,
    dtype: str | None,
    overwrite: bool,
) -> tuple[int, int]:
    with Output(Location.of(output, reading.storage_options), overwrite, ("data",)) as claim:
        opened, given = open_source(source, reading, hire)
        if isinstance(opened, Stream) and given:  # only a store can be read in step with them
            opened = replace(spool(opened, reading), formula=opened.formula)
        if not isinstance(opened, Stream):
            opened = stream_of(with_given(opened, given), hire)
        opened.missing = reading.missing or opened.missing
        prepare = partial(_checked, opened.feature_names, dtype, opened.missing != "error")
        with claim.new_store() as store:
            shape = write_stream(store, opened, reading.shared_scratch, prepare)[0]
    for warning in opened.warnings:
        warn(warning)
    return shape


def _checked(
    features: list[str] | None, dtype: str | None, allows_missing: bool, batch: Batch, row: int
) -> Batch:
    X = batch.X if dtype is None else batch.X.astype(dtype, copy=False)
    check_finite(X, row, features, allows_missing=allows_missing)
    return replace(batch, X=X)
