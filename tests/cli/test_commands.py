import csv
import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import sh_jax as sh
from tests.helpers import ROOT, gaussian, python

X = gaussian(200, 32)


@pytest.fixture(autouse=True)
def inputs(tmp_path):
    np.save(tmp_path / "x é.npy", X)
    bad = X.copy()
    bad[7, 2] = np.nan
    np.save(tmp_path / "nan.npy", bad)
    np.save(tmp_path / "narrow.npy", X[:, :5])


def test_index_search_and_info(cli, key):
    assert cli("index", "x é.npy", "-o", "i.shj", "--keep_vectors", "--metric=l2", "--bits=64")[
        :2
    ] == (0, "")
    status, out, err = cli("search", "i.shj", "x é.npy", "--top=3", "--rescore=20")
    table = pd.read_csv(io.StringIO(out))
    wanted = sh.Index.build(key, X, 64, metric="l2", keep_vectors=True).search(X, 3, rescore=20)
    assert (status, err, list(table)) == (0, "", ["query", "rank", "id", "distance"])
    np.testing.assert_array_equal(table["id"], wanted.ids.ravel())
    np.testing.assert_allclose(table["distance"], wanted.distances.ravel(), rtol=1e-6)
    assert "vectors: 200\nmetric: l2" in cli("info", "i.shj")[1]
    assert "dim: 32" in cli("info", "x é.npy")[1]
    assert "kernels: native" in cli("info")[1]
    assert "Rows in results.csv: 16" in cli("info", ROOT / "tests/experiments/v1")[1]


def test_text_stays_text(cli):
    ids = ["=1+1", "<b>", "007", "@x\ry", 'a,"b"']
    pd.DataFrame(X[:5]).rename(columns=str).assign(doc=ids, label="+1+1").to_parquet("t.parquet")
    assert cli("index", "t.parquet", "--id_column=doc", "-o", "i.shj")[0] == 0
    for arguments in (("search", "i.shj", "t.parquet", "--top=1"), ("encode", "t.parquet")):
        cli(*arguments, "--id_column=doc", "-o", "out.csv")
        with open("out.csv", newline="") as file:
            rows = list(csv.DictReader(file))
        assert [row["id"] for row in rows] == ["'=1+1", "<b>", "007", "'@x\ry", 'a,"b"']
        lines = cli(*arguments, "--id_column=doc", "--format=jsonl")[1].splitlines()
        assert [json.loads(line)["id"] for line in lines] == ids
    assert rows[0]["label"] == "'+1+1"


def test_encode(cli, key, monkeypatch):
    monkeypatch.setattr("sh_jax.limits.CHUNK_VALUES", 2000)
    wanted = np.asarray(sh.make_hasher(key, 32, 20, "toeplitz").encode(X))
    cli("encode", "x é.npy", "--bits=20", "--matrix=toeplitz", "-o", "c.npy", "--save_hasher=h.shj")
    np.testing.assert_array_equal(np.load("c.npy"), wanted)
    assert cli("encode", "x é.npy", "--hasher=h.shj")[1].endswith(
        f"\n199,0x{wanted[199].tobytes().hex()}\n"
    )
    cli("index", "x é.npy", "-o", "i.shj")
    cli("encode", "x é.npy", "--hasher=i.shj", "-o", "c.npy")
    np.testing.assert_array_equal(np.load("c.npy"), sh.load("i.shj").codes)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("index nan.npy -o out.shj", "nan.npy: row 7 has NaN"),
        ("encode nan.npy -o out.npy --save_hasher=h.shj", "nan.npy: row 7 has NaN"),
        ("encode nan.npy", "nan.npy: row 7 has NaN"),
        ("search i.shj nan.npy -o out.csv", "nan.npy: row 7 has NaN"),
        ("evaluate nan.npy", "nan.npy: row 7 has NaN"),
        ("search i.shj narrow.npy", "narrow.npy must have shape (..., 32), got (200, 5)"),
        ("search narrow.npy i.shj", "not a file saved by sh_jax"),
        ("index missing.npy -o out.shj", "missing.npy: No such file"),
        ("index nan.npy narrow.npy -o out.shj", "nan.npy and narrow.npy do not agree"),
        ("index narrow.npy -o narrow.npy", "overwritten"),
        ("index narrow.npy -o no/out.shj", "no folder no"),
        ("index narrow.npy -o out.shj --matrix=toplitz", "Did you mean 'toeplitz'"),
        ("index narrow.npy -o out.shj --bits=0", "at least 1"),
        ("index narrow.npy -o out.shj --bits=99999999999", "above the limit"),
        ("index narrow.npy -o out.shj --id_column=id", "no columns"),
        ("encode narrow.npy -o out.parquet", "the formats are"),
        ("encode narrow.npy --hasher=i.shj --bits=8", "--bits cannot go with --hasher"),
        ("report .", "not a sweep's workdir"),
        ("sweep --config=quik", "Did you mean 'quick'"),
        ("sweep --config=none.py", "No such file"),
        ("sweep --config=quick --config.repetitons=2", "Did you mean 'repetitions'"),
        ("sweep --config=quick --config.data.sorce=a", "Did you mean 'data.source'"),
        ("sweep --config=quick --config.matrices=('circulent',)", "Did you mean 'circulant'"),
        ("sweep --config=quick --config.matrices=circulent", "Did you mean 'circulant'"),
        ("sweep --config=quick --config.hash_sizes=(64,0)", "hash_sizes must be at least 1"),
        ("sweep --config=quick --config.hash_sizes=-4", "hash_sizes must be at least 1"),
        ("sweep --config=quick --config.hash_sizes=(9000000,)", "above the limit"),
        ("sweep --config=quick --config.epochs=many", "epochs"),
        (
            "sweep --config=quick --config.learning_rates=(0,)",
            "learning_rates must be a number above 0",
        ),
        ("sweep --config=quick --process_id=1", "go together"),
        ("sweep --config=quick --config.epochs=2 --wrkdir=a", "flag 'wrkdir'"),
        ("sweep --config=mnist --config.data.dir=empty", "--config=quick"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(cli, key, command, cause, monkeypatch):
    monkeypatch.setattr("sh_jax.limits.CHUNK_VALUES", 100)
    sh.save("i.shj", sh.Index.build(key, X))
    before = sorted(os.listdir())
    status, out, err = cli(*command.split())
    assert status in (1, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err
    assert sorted(os.listdir()) == before


def test_help_does_not_wait_for_jax():
    code = "import atexit, sys; atexit.register(lambda: print('numpy' in sys.modules))"
    done = python(f"{code}; import sh_jax.__main__", "sweep", "--help")
    assert "--config.FIELD" in done.stdout
    assert done.stdout.endswith("False\n")


def test_a_closed_pipe_is_no_error_message(tmp_path):
    command = [sys.executable, "-m", "sh_jax", "encode", tmp_path / "x é.npy"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_queries_with_their_columns_in_another_order(cli):
    frame = pd.DataFrame(X).add_prefix("e")
    frame.to_csv("t.csv")
    frame[:1].to_parquet("same.parquet")
    frame[sorted(frame)].to_csv("sorted.csv")
    cli("index", "t.csv", "-o", "i.shj")
    assert "\n0,1,0," in cli("search", "i.shj", "same.parquet")[1]
    assert "in another order" in cli("search", "i.shj", "sorted.csv")[2]


@pytest.mark.parametrize("bits", [16, 20, 21])
def test_codes_for_postgres(cli, key, bits):
    pd.DataFrame({"id": ["=a\tb", "\\N"], "v": list(X[:2])}).to_parquet("t.parquet")
    lines = cli("encode", "t.parquet", f"--bits={bits}", "--format=postgres")[1].splitlines()
    ids, codes = zip(*(line.split("\t") for line in lines), strict=True)
    digits = [
        f"{int(code[1:], 16):0{4 * len(code) - 4}b}" if "x" in code else code for code in codes
    ]
    signs = np.asarray(sh.make_hasher(key, 32, bits).project(X[:2]) >= 0).astype(int)
    assert ids == ("=a\\tb", "\\\\N")
    assert digits == ["".join(map(str, row)) for row in signs]
