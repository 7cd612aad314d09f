"""A folder or a pattern means what its writer meant."""

import dask.dataframe as dd
import deltalake
import fsspec
import numpy as np
import pandas as pd
import pytest

import dacv
from tests.support.cautions import NO_BETTER_THAN_NULL, tolerates
from tests.support.checks import assert_same_result
from tests.support.commands import invoke
from tests.support.table import TABLE, X, Y, halves, run

FIRST, SECOND = halves(TABLE)


def write(folder, files):
    for name, table in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(table, str):
            path.write_text(table)
        else:
            (table.to_csv if ".csv" in name else table.to_parquet)(path, index=False)
    return folder


@pytest.mark.parametrize("ending", [".parquet", ".snappy.PARQUET", "", ".csv"])
def test_only_data_files_are_read_and_all_of_them(tmp_path, ending):
    stray = ["_temporary/0/part", ".hidden/part", ".part", "_part", "~$part"]
    files = {f"part-2{ending}": FIRST, f"sub/part-10{ending}": SECOND, f"empty{ending}": FIRST[:0]}
    files |= {name + ending: FIRST for name in stray} | {f"part-3{ending}.tmp": FIRST}
    files |= {
        "_SUCCESS": "",
        "README.md": "# Data",
        "schema.json": "{}",
        f".part-2{ending}.crc": "x",
    }
    assert_same_result(run(write(tmp_path, files)), run(X, Y))


def test_the_files_that_dask_writes_are_data(tmp_path):
    dd.from_pandas(TABLE, npartitions=3).to_csv(tmp_path / "t", index=False)
    assert_same_result(run(tmp_path / "t"), run(X, Y))


def test_a_file_of_another_format_is_not_skipped_in_silence(tmp_path):
    with pytest.warns(dacv.DacvWarning, match="late.csv is not in the format"):
        run(write(tmp_path, {"0.parquet": FIRST, "late.csv": SECOND}))


@pytest.mark.parametrize("ending", [".parquet", ".csv"])
@pytest.mark.parametrize("pattern", ["", "/*/*/part*", "/_year=*"])
def test_partitions_give_their_columns(tmp_path, ending, pattern):
    files = {
        f"_year=2023/town=St%20Ives/part{ending}": FIRST,
        f"_year=2024/town=__HIVE_DEFAULT_PARTITION__/part{ending}": SECOND,
    }
    result = run(f"{write(tmp_path, files)}{pattern}", one_hot=True)
    assert result.feature_names == [*"abc", "_year", "town=(missing)", "town=st ives"]
    late = np.arange(90) >= 45
    assert_same_result(result, run(np.column_stack([X, 2023 + late, late, ~late]), Y), 1e-7)


def test_the_response_may_be_a_partition(tmp_path):
    table = TABLE.assign(y=np.sort(np.where(Y > 0, "yes", "no")))
    table.to_parquet(tmp_path / "t", partition_cols=["y"], index=False)
    model = {"family": "logistic", "lam": 0.1}
    assert_same_result(dacv.loo(tmp_path / "t", **model), dacv.loo(table, **model))


def test_a_pattern_at_a_url():
    memory = fsspec.filesystem("memory")
    for name, table in {
        "d-1.csv": FIRST,
        "d-2.csv": SECOND[::-1][::-1],
        "other.csv": FIRST,
    }.items():
        memory.pipe_file(f"/days/{name}", table.to_csv(index=False).encode())
    assert_same_result(run("memory://days/d-?.csv"), run(X, Y))
    with pytest.raises(dacv.InputError, match="No file matches"):
        run("memory://days/x*.csv")
    memory.rm("/days", recursive=True)


def test_a_name_with_brackets_that_exists_is_no_pattern(tmp_path):
    write(tmp_path, {"t[1].csv": TABLE, "t1.csv": FIRST})
    assert run(tmp_path / "t[1].csv").n_rows == 90


@pytest.mark.parametrize("ending", [".parquet", ".csv"])
def test_schemas_are_widened_and_matched_by_name(tmp_path, ending):
    first = FIRST.assign(
        a=FIRST.a.round().astype("i1"), b=FIRST.b.round().astype("f4"), town=None, note=1
    )
    second = SECOND.assign(town="Ely", note="x", extra=1.0).iloc[:, ::-1]
    result = run(
        write(tmp_path, {f"0{ending}": first, f"1{ending}": second}),
        one_hot=True,
        drop=["note", "extra"],
    )
    late = np.arange(90) >= 45
    expected = np.column_stack(
        [np.where(late[:, None], X[:, :2], X[:, :2].round()), X[:, 2], ~late, late]
    )
    assert_same_result(result, run(expected, Y))


@pytest.mark.parametrize("ending", [".parquet", ".csv"])
@pytest.mark.parametrize(
    ("first", "second", "file"),
    [
        (FIRST, SECOND.drop(columns="b"), 1),
        (FIRST.drop(columns="b"), SECOND, 0),
        (FIRST.assign(b="?!"), SECOND, 0),
    ],
)
def test_schemas_that_disagree_name_the_column_and_the_file(tmp_path, ending, first, second, file):
    write(tmp_path, {f"0{ending}": first, f"1{ending}": second})
    with pytest.raises(dacv.InputError, match=rf"'b'.*/{file}\{ending}"):
        run(tmp_path, one_hot=True)


def test_tables_with_a_log_are_refused_by_name_and_can_be_read_through_it(tmp_path):
    table = TABLE.assign(year=2024)
    for sign in (-1, 1):
        deltalake.write_deltalake(
            tmp_path / "t", table.assign(y=sign * Y), mode="overwrite", partition_by="year"
        )
    for part in ("", "/year=2024", "/*/*.parquet"):
        with pytest.raises(dacv.InputError, match="Delta format"):
            run(f"{tmp_path}/t{part}")
    assert_same_result(
        run(deltalake.DeltaTable(tmp_path / "t").to_pyarrow_dataset(), drop="year"), run(X, Y)
    )
    write(tmp_path, {"i/data/0.parquet": TABLE, "i/metadata/v1.metadata.json": "{}"})
    for part in ("i", "i/data"):
        with pytest.raises(dacv.InputError, match="Iceberg format"):
            run(tmp_path / part)


def test_a_batch_sees_a_new_file_that_its_pattern_matches(tmp_path):
    job = '[[job]]\ndata = "day-*.csv"\nfamily = "gaussian"\nlam = 0.1\n'
    write(tmp_path, {"day-1.csv": FIRST, "jobs.toml": job})
    assert ["done" in invoke("batch", tmp_path / "jobs.toml").stdout for _ in range(2)] == [
        True,
        False,
    ]
    write(tmp_path, {"day-2.csv": SECOND})
    assert "done" in invoke("batch", tmp_path / "jobs.toml").stdout


def test_a_categorical_partition_is_still_a_category(tmp_path):
    table = TABLE.assign(g=pd.Categorical(np.repeat([10, 20, 75], 30)))
    table.to_parquet(tmp_path / "t", partition_cols=["g"], index=False)
    assert_same_result(run(tmp_path / "t", one_hot=True), run(table, one_hot=True))


@tolerates(NO_BETTER_THAN_NULL)
def test_files_share_their_decimal_mark_and_the_spelling_of_names(tmp_path):
    write(tmp_path, {"1.tsv": "a\ty\n1.234,5\t1\n2,5\t2\n", "2.tsv": "A\ty\n1.234\t3\n2.500\t5\n"})
    assert_same_result(run(tmp_path), run([[1234.5], [2.5], [1234], [2500]], [1, 2, 3, 5]))


def test_a_result_in_the_folder_and_a_part_with_no_values_do_no_harm(tmp_path):
    write(tmp_path, {"0.parquet": FIRST.assign(t=np.nan), "1.parquet": SECOND.assign(t="p")})
    first = run(tmp_path, one_hot=True, output=tmp_path / "r.zarr")
    assert first.feature_names[3:] == ["t=(missing)", "t=p"]
    assert_same_result(run(tmp_path, one_hot=True), first)
