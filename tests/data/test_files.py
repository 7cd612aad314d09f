"""Files as people save them give the result of the clean arrays, or a message."""

import gc
import gzip
import json
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import dacv
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.checks import assert_same_result
from tests.support.commands import invoke
from tests.support.oracle import make_case

CASE = make_case(n=70, d=4)
X = np.round(CASE.X * [1, 1, 3000, 1], 2) * (np.abs(CASE.X) > 0.2) + 0.0
Y = CASE.y
NAMES = ["größe", "b", "income", "d"]
FRAME = pd.DataFrame(X, columns=NAMES).assign(label=np.where(Y > 0, "sí", "no"))
CSV = FRAME.to_csv(index=False)
HEADER, *LINES = CSV.splitlines()


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("dacv._data.tables.delimited._PIECE", 400)
    monkeypatch.setattr("dacv._data.arrays.libsvm._PIECE", 400)
    monkeypatch.setattr("dacv._data.tables.pieces.BATCH_BYTES", 1000)
    monkeypatch.setattr("dacv._data.batches.BATCH_BYTES", 600)


def run(source, y=None, **options):
    return dacv.loo(
        dacv.open_data(source, y=y, **options), family="logistic", lam=0.1, standardize=True
    )


def saved(folder, content, name="data.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


TABLES = {
    "plain": CSV,
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "aligned with spaces": FRAME.to_string(index=False),
    "gzip": gzip.compress(CSV.encode()),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "windows newlines": CSV.replace("\n", "\r\n"),
    "old mac newlines": CSV.replace("\n", "\r"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": FRAME.to_csv(index=False, sep=";", float_format=german),
    "excel hint": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "titles": "Survey of 2024\nExported,today,,,\n\n" + CSV,
    "blank lines": "\n".join(["", HEADER, "", *LINES[:30], ",,,,", "  ", *LINES[30:], "", ",,,,"]),
    "spaces": CSV.replace(",", " , "),
    "letter case": "\n".join(
        [HEADER.replace("label", "LABEL "), *LINES[:30], *map(str.upper, LINES[30:])]
    ),
    "index": FRAME.to_csv(),
    "index, saved twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "row names from R": FRAME.rename(index="r{}".format).to_csv(index_label=False),
    "trailing delimiters": CSV.replace("\n", ",\n"),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables(tmp_path, form):
    result = run(saved(tmp_path, TABLES[form]), "label")
    assert_same_result(result, run(X, Y))
    assert (result.feature_names, result.positive.lower()) == (NAMES, "sí")


def test_a_legacy_code_page_is_reported_or_named(tmp_path):
    with pytest.warns(dacv.DacvWarning, match="Windows-1252"):
        assert run(saved(tmp_path, CSV.encode("cp1252")), "label").feature_names == NAMES
    assert (
        run(saved(tmp_path, CSV.encode("cp850")), "label", encoding="cp850").feature_names == NAMES
    )


def test_tables_without_words_in_a_header(tmp_path):
    path = saved(tmp_path, "\n".join(LINES))
    with pytest.warns(dacv.DacvWarning, match="no header"):
        assert_same_result(run(path, "4"), run(X, Y))
    assert_same_result(run(path, "4", header_row=0), run(X, Y))
    numbered = pd.DataFrame(np.column_stack([X, Y])).to_csv(index=False)
    assert_same_result(run(saved(tmp_path, numbered), "4"), run(X, Y))


def with_line(index, line):
    return "\n".join([HEADER, *LINES[:index], line, *LINES[index + 1 :]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(50, "1,2,3o,4,no"), r"'income' .* holds '3o' at row 50"),
        (with_line(0, "1,2,3o,4,no"), r"holds '3o' at row 0"),
        (with_line(50, "1,2,,4,no"), "missing at row 50 .* column 'income'"),
        (with_line(0, "1,2,NA,4,no"), "missing at row 0"),
        (with_line(50, "1,2,3,4,"), "y is missing or infinite at row 50"),
        (with_line(50, "1,2,3,no"), "has 4 values where the others have 5"),
        (with_line(0, "1,2,no"), "has 3 values"),
        ("a;label\n1,234;no\n5,678;sí\n", "decimal mark or a thousands"),
        ("a;label\n1.234;no\n5.678;sí\n", "decimal mark or a thousands"),
        (FRAME.assign(town="Ely").to_csv(index=False), r"'town' \(such as 'Ely'\)"),
        (CSV.replace("label", "class"), "no column 'label'.*'class'"),
        (CSV.replace("größe", ""), "has no name"),
        (HEADER, "no rows"),
        ("", "no rows"),
        (gzip.compress(CSV.encode())[:-30], "truncated"),
        (pickle.dumps(FRAME), "is a pickle"),
        (bytes(range(256)), "not text"),
    ],
    ids=lambda value: "" if len(value) > 45 else None,
)
def test_doubtful_tables_are_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(dacv.InputError, match=message):
        run(saved(tmp_path, content), "label")


@pytest.mark.parametrize("kind", ["csv", "parquet", "folder"])
def test_convert_names_columns_and_encodes_text(tmp_path, kind):
    town, weight, years = (
        np.resize(["Ely", "Rye,\nEast", "Wem"], 70),
        np.linspace(1, 2, 70),
        np.linspace(0.1, 1, 70),
    )
    frame = FRAME.assign(town=town, w=weight, years=years, id=[f"n{i}" for i in range(70)])
    frame.index = frame.index**2
    path = tmp_path / f"data.{kind}"
    if kind == "folder":
        path.mkdir()
        for part in range(14):
            frame.iloc[5 * part : 5 * part + 5].to_parquet(path / f"part.{part}.parquet")
    else:
        getattr(frame, f"to_{kind}")(path)
    reading = [
        "--target",
        "label",
        "--weight",
        "w",
        "--exposure",
        "years",
        "--drop",
        "id",
        "--one-hot",
    ]
    assert invoke("convert", path, tmp_path / "d.zarr", *reading).exit_code == 0
    model = {"family": "logistic", "lam": 0.1}
    expected = dacv.loo(
        np.hstack([X, pd.get_dummies(town)]), Y, sample_weight=weight, offset=np.log(years), **model
    )
    result = dacv.loo(tmp_path / "d.zarr", output=tmp_path / "r.zarr", **model)
    assert_same_result(result, expected)
    assert dacv.load(tmp_path / "r.zarr").feature_names == [
        *NAMES,
        "town=ely",
        "town=rye, east",
        "town=wem",
    ]
    direct = invoke("run", path, *reading, "--family", "logistic", "--lam", 0.1, "--json")
    assert json.loads(direct.stdout)["risk"] == pytest.approx(expected.risk)
    for new, options in ((path, ["--exposure", "years"]), (tmp_path / "d.zarr", [])):
        predicted = invoke("predict", tmp_path / "r.zarr", new, "--linear", *options).stdout
        assert_allclose(np.array(predicted.split()[1:], float), expected.eta, atol=1e-9)


def test_convert_leaves_nothing_on_bad_input_and_replaces_only_on_request(tmp_path):
    bad = saved(tmp_path, with_line(60, "1,2,,4,no"))
    with pytest.raises(dacv.InputError, match="row 60"):
        dacv.convert(bad, tmp_path / "d.zarr", y="label")
    assert list(tmp_path.iterdir()) == [bad]
    dacv.convert(X, tmp_path / "d.zarr")
    with pytest.raises(dacv.InputError, match="already exists"):
        dacv.convert(X, tmp_path / "d.zarr")
    dacv.convert(X, tmp_path / "d.zarr", dtype="float32", overwrite=True)
    assert zarr.open_array(tmp_path / "d.zarr/X").dtype == np.float32


def libsvm_text(folder, zero_based=False):
    dump_svmlight_file(X, 2 * Y - 1, str(folder / "clean"), zero_based=zero_based)
    return (folder / "clean").read_text()


@pytest.mark.parametrize("zero_based", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text,
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", " # note 0:1\r\n\r\n").encode("utf-16"),
        lambda text: "\n".join(
            " ".join([*w[:1], *w[:0:-1]]) for w in map(str.split, text.splitlines())
        ),
    ],
)
def test_libsvm(tmp_path, change, zero_based):
    path = saved(tmp_path, change(libsvm_text(tmp_path, zero_based)), "data")
    result = run(path)
    assert_same_result(result, run(X, Y))
    dacv.convert(path, tmp_path / "d.zarr")
    assert zarr.open_group(tmp_path / "d.zarr/X").attrs["encoding-type"] == "csr_matrix"
    new = saved(tmp_path, f"1 {2 - zero_based}:5\n1 9:1\n", "new")
    assert_allclose(
        result.predict(new, linear=True), result.intercept + np.array([5 * result.coef[1], 0])
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 1000000000000:1", "Line 71 .* limit"),
        ("1 2:1 2:3", "Line 71"),
        ("1 2:x", "Line 71"),
        ("1,2 3:1", "Line 71"),
    ],
)
def test_bad_libsvm_lines_are_named(tmp_path, line, message):
    with pytest.raises(dacv.InputError, match=message):
        run(saved(tmp_path, libsvm_text(tmp_path) + line, "data"))


@pytest.mark.parametrize("form", ["npy", "fortran", "dense", "csr", "csc", "coo"])
def test_numpy_files(tmp_path, form):
    np.save(tmp_path / "y.npy", Y)
    path, y = tmp_path / "X.npz", tmp_path / "y.npy"
    if form in ("npy", "fortran"):
        np.save(path := tmp_path / "X.npy", X if form == "npy" else np.asfortranarray(X))
    elif form == "dense":
        np.savez_compressed(path, X=X, y=Y)
        y = None
    else:
        sp.save_npz(path, sp.csr_array(X).asformat(form))
    assert_same_result(run(path, y), run(X, Y))
    dacv.convert(path, tmp_path / "d.zarr", y=y)
    assert_same_result(run(tmp_path / "d.zarr"), run(X, Y))


def test_large_files_are_read_from_a_scratch_folder_that_is_then_removed(tmp_path, monkeypatch):
    monkeypatch.setattr("dacv._data.spooling._MOST_IN_MEMORY", 0)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    result = run(saved(tmp_path, CSV), "label")
    assert_same_result(result, run(X, Y))
    assert_allclose(result.predict(tmp_path / "data.csv", linear=True), result.eta, atol=1e-9)
    gc.collect()
    assert not list(scratch.iterdir())


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


def test_numpy_files_are_never_unpickled(tmp_path):
    np.save(tmp_path / "X.npy", np.array([[Trap()]]))
    np.savez(tmp_path / "d.npz", X=X, y=np.array([Trap()] * 70))
    for path in (tmp_path / "X.npy", tmp_path / "d.npz"):
        with pytest.raises(dacv.InputError, match="never unpickles"):
            run(path)


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(dacv.InputError, match="pip install pyarrow"):
        run(saved(tmp_path, CSV), "label")


def test_real_files_each_run_in_one_command(real_data):
    done = invoke("run", real_data / "heart_scale", "--family", "logistic", "--lam", 0.01, "--json")
    clean = dacv.loo(*load_svmlight_file(real_data / "heart_scale"), family="logistic", lam=0.01)
    assert json.loads(done.stdout)["risk"] == pytest.approx(clean.risk)
    cells = ["--y", "bulk_labels", "--positive", "Dendritic", "--family", "logistic", "--lam", 1]
    done = invoke("run", real_data / "pbmc68k_reduced.h5ad", *cells)
    assert "700 rows × 765 columns" in done.stdout


@tolerates(NO_BETTER_THAN_NULL)
def test_an_accent_is_one_letter_however_it_is_encoded(tmp_path):
    def run(name, spellings):
        lines = [f"{i % 5},{spellings[i % 4]},{spellings[i // 3 % 4]}" for i in range(24)]
        (tmp_path / name).write_text("\n".join(["x,town,y", *lines]), encoding="utf-8")
        data = dacv.open_data(tmp_path / name, one_hot=True)
        return dacv.loo(data, family="logistic", lam=0.1)

    clean = run("clean.csv", ["K\u00f6ln", "Bern"] * 2)
    with pytest.warns(dacv.DacvWarning, match="taken as one level"):
        mixed = run("mixed.csv", ["K\u00f6ln", "Bern", "Ko\u0308ln", "Bern"])
    assert mixed.feature_names == clean.feature_names
    assert_same_result(mixed, clean)
