"""Every kind of object gives the result of the clean arrays."""

import anndata
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sparse
import xarray as xr
from numpy.testing import assert_allclose

import dacv
from tests.support.checks import assert_same_result

X = np.random.default_rng(0).integers(0, 4, (90, 6)).astype(float)
Y = 1.0 * (X[:, 0] - X[:, 1] + np.random.default_rng(1).logistic(size=90) > 0)
NAMES = list("abcdef")
FRAME = pd.DataFrame(X, columns=NAMES)
WORDS = np.where(Y > 0, "yes", "no")


def run(X=X, y=Y, **options):
    return dacv.loo(X, y, family="logistic", lam=0.1, **options)


def unknown_sizes(array):
    lazy = da.from_array(np.concatenate([array, array]), 25)
    return lazy[da.arange(180, chunks=25) < 90]


def untidy_csr():
    """Every entry split in two, with each row's indices out of order."""
    halves = np.hstack([X / 2, X[:, ::-1] / 2])
    indices = np.tile(np.r_[0:6, 5:-1:-1], 90)
    return sp.csr_array((halves.ravel(), indices, np.arange(91) * 12), shape=X.shape)


MATRICES = {
    **{
        f"dtype {kind}": lambda kind=kind: X.astype(kind)
        for kind in ("i1", "u8", "f2", ">f8", ">i4", "O", "g")
    },
    **{
        f"scipy {kind}": lambda kind=kind: sp.csr_matrix(X).asformat(kind)
        for kind in ("csc", "coo", "lil", "dok", "bsr", "dia")
    },
    "scipy integers": lambda: sp.coo_array(X.astype("i2")),
    "scipy untidy": untidy_csr,
    "lists": X.tolist,
    "Fortran order": lambda: np.asfortranarray(X),
    "masked, with nothing masked": lambda: np.ma.masked_invalid(X),
    "dask, unknown sizes": lambda: unknown_sizes(X),
    "dask, empty and split": lambda: da.from_array(X, ((0, 40, 0, 50, 0), (2, 4))),
    "pydata": lambda: sparse.COO(X),
    "pydata, other fill": lambda: sparse.COO.from_numpy(X, fill_value=1),
    "pydata blocks": lambda: da.from_array(X, (40, 4)).map_blocks(sparse.COO),
    "pydata GCXS blocks": lambda: da.from_array(X, (40, 6)).map_blocks(sparse.GCXS.from_numpy),
    "pandas": lambda: FRAME,
    "pandas, mixed": lambda: FRAME.astype({"a": "Int64", "b": "i1", "c": object, "d": "Float64"}),
    "pandas, sparse": lambda: FRAME.astype(pd.SparseDtype(float, 0)),
    "dask frame": lambda: dd.from_pandas(FRAME, npartitions=3),
    "xarray": lambda: xr.DataArray(X),
    "xarray on dask": lambda: xr.DataArray(X).chunk(20),
}
RESPONSES = {
    "list": lambda: Y.tolist(),
    "column": lambda: Y[:, None],
    "signs": lambda: 2 * Y - 1,
    "1 and 2": lambda: (Y + 1).astype(int),
    "booleans": lambda: Y > 0,
    "strings": lambda: WORDS,
    "list of strings": lambda: WORDS.tolist(),
    "bytes": lambda: WORDS.astype("S"),
    "untidy strings": lambda: [w.upper() if i % 2 else f" {w}" for i, w in enumerate(WORDS)],
    "numbers as strings": lambda: np.where(Y > 0, "10", "9"),
    "categorical": lambda: pd.Series(WORDS, dtype="category"),
    "nullable": lambda: pd.Series(Y > 0, dtype="boolean"),
    "frame": lambda: pd.DataFrame({"label": WORDS}),
    "dask": lambda: da.from_array(Y[:, None], 7),
    "dask, unknown sizes": lambda: unknown_sizes(Y),
    "dask series": lambda: dd.from_pandas(pd.Series(WORDS), npartitions=4),
    "xarray": lambda: xr.DataArray(Y),
}


@pytest.mark.parametrize("form", MATRICES)
def test_forms_of_x(form):
    assert_same_result(run(MATRICES[form]()), run())


@pytest.mark.parametrize("form", RESPONSES)
def test_forms_of_y(form):
    assert_same_result(run(y=RESPONSES[form]()), run())


def test_booleans_and_big_endian_float32():
    assert_same_result(run(X > 1), run((X > 1) * 1.0))
    assert_same_result(run(X.astype(">f4")), run(X.astype("f4")))


def test_the_users_matrix_is_not_changed():
    untidy = untidy_csr()
    run(untidy)
    np.testing.assert_array_equal(untidy.indices, untidy_csr().indices)


def test_the_positive_class_is_reported_and_can_be_chosen():
    assert run(y=WORDS).positive == "yes"
    assert "'yes', against 'no'" in run(y=WORDS).summary()
    assert_allclose(run(y=WORDS, positive="No").coef, -run().coef)
    several = np.where(Y > 0, "cat", np.resize(["dog", "eel"], 90))
    assert_same_result(run(y=several, positive="cat"), run())
    assert "against the rest" in run(y=several, positive="cat").summary()


@pytest.mark.parametrize(
    "arguments",
    [
        {"X": np.ma.masked_where(np.arange(540).reshape(90, 6) == 303, X.astype(int))},
        {"X": da.ma.masked_where(np.arange(540).reshape(90, 6) == 303, da.from_array(X, 20))},
        {"X": FRAME.astype("Int64").mask(np.arange(540).reshape(90, 6) == 303)},
        {"y": np.ma.masked_where(np.arange(90) == 50, Y)},
        {"y": pd.Series(WORDS, dtype="category").mask(np.arange(90) == 50)},
        {"y": [np.nan if i == 50 else word for i, word in enumerate(WORDS.tolist())]},
    ],
)
def test_masked_values_are_missing(arguments):
    with pytest.raises(dacv.InputError, match=r"missing.* row 50"):
        run(**arguments)


@pytest.mark.parametrize("lazy", [False, True])
def test_frames_name_their_columns_and_encode_text_on_request(lazy):
    town = np.resize(["Ely", " ely", "Rye", "Wem"], 90)
    frame = FRAME.assign(Label=WORDS, town=town, id=range(90))
    source = dd.from_pandas(frame, npartitions=3) if lazy else frame
    with pytest.raises(dacv.InputError, match=r"'town' \(such as 'Ely'\)"):
        run(source, "label")
    with pytest.warns(dacv.DacvWarning, match="one level"):
        result = run(dacv.open_data(source, y="label", drop="id", one_hot=True), None)
    dummies = pd.get_dummies(np.char.lower(np.char.strip(town)))
    assert_same_result(result, run(np.hstack([X, dummies])))
    assert result.feature_names == [*NAMES, "town=ely", "town=rye", "town=wem"]
    some = frame.iloc[2:4, ::-1]
    assert_allclose(result.predict(some, linear=True), np.asarray(result.eta)[2:4])
    with pytest.raises(dacv.InputError, match="lacks: 'b'"):
        result.predict(some.drop(columns="b"))


def test_rows_labelled_in_another_order_are_refused():
    with pytest.raises(dacv.InputError, match="another order"):
        run(FRAME, pd.Series(Y)[::-1])


def test_xarray_is_turned_so_that_y_runs_along_the_rows():
    dataset = xr.Dataset({"X": (("gene", "cell"), X.T), "y": ("cell", Y)}, {"gene": NAMES})
    for result in (run(dataset, None), run(dataset.X, dataset.y)):
        assert_same_result(result, run())
        assert result.feature_names == NAMES


@pytest.mark.filterwarnings("ignore::UserWarning:anndata", "ignore::UserWarning:zarr")
@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix, sp.csc_matrix])
@pytest.mark.parametrize("holder", ["object", "view", "zarr", "h5ad", "backed"])
def test_anndata(tmp_path, form, holder):
    obs = pd.DataFrame(
        {"kind": pd.Categorical(WORDS), "n": pd.array(Y, "Int64")}, map(str, range(90))
    )
    adata = anndata.AnnData(form(X), obs, pd.DataFrame(index=NAMES), layers={"double": form(2 * X)})
    adata.raw = adata[:, :4].copy()
    source = adata[:] if holder == "view" else adata
    if holder == "zarr":
        adata.write_zarr(source := tmp_path / "a.zarr")
    elif holder in ("h5ad", "backed"):
        adata.write_h5ad(source := tmp_path / "a.h5ad")
    source = anndata.read_h5ad(source, backed="r") if holder == "backed" else source
    result = run(source, "kind")
    assert_same_result(result, run())
    assert (result.positive, result.feature_names) == ("yes", NAMES)
    raw = run(dacv.open_data(source, y="obs/n", matrix="raw/X"), None)
    assert_same_result(raw, run(X[:, :4]))
    assert raw.feature_names == NAMES[:4]
    assert_same_result(run(dacv.open_data(source, matrix="double", drop="f"), Y), run(2 * X[:, :5]))
    with pytest.raises(dacv.InputError, match="obs/kind"):
        run(source, "cell_type")
