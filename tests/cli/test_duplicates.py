"""The duplicates command."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import sh_jax as sh
from tests.cli.tables import save_table
from tests.helpers import gaussian

X = gaussian(300, 32)


@pytest.mark.parametrize(
    "radius", ["--angle=0.1", f"--similarity={np.cos(0.1)}", f"--distance={1 - np.cos(0.1)}"]
)
def test_duplicates_are_the_groups_that_exact_angles_give(cli, radius):
    near = X[:40] + np.linspace(0, 0.2, 40)[:, None] * gaussian(40, 32, seed=1)
    x = np.vstack([X, near, 3 * X[:5]])
    ids = [f"doc {row}" for row in range(len(x))]
    save_table("t.parquet", ids, x)
    unit = x / np.linalg.norm(x, axis=1, keepdims=True)
    graph = nx.from_edgelist(np.argwhere(np.triu(unit @ unit.T >= np.cos(0.1), 1)).tolist())
    wanted = [
        [ids[row] for row in rows] for rows in sorted(map(sorted, nx.connected_components(graph)))
    ]
    assert 10 < len(wanted) < 30

    cli("index", "t.parquet", "-o", "i.shj", "--keep_vectors")
    for name in ("t.parquet", "i.shj"):
        table = pd.read_csv(io.StringIO(cli("duplicates", name, radius)[1]))
        assert table.groupby("group")["id"].agg(list).tolist() == wanted


@pytest.mark.parametrize("radius", ["--angle=0", "--similarity=1"])
def test_exact_copies_with_one_id(cli, radius):
    save_table("t.parquet", [*range(300), 7, 400], np.vstack([X, X[7:9]]))
    assert cli("duplicates", "t.parquet", radius)[1] == "group,id\n0,7\n0,7\n1,8\n1,400\n"


def test_what_duplicates_writes_can_be_removed(cli):
    np.save("x.npy", np.vstack([X, X[:2]]))
    cli("index", "x.npy", "-o", "i.shj")
    status, _, err = cli("duplicates", "i.shj", "--angle=0.01", "-o", "groups.csv")
    assert (status, "estimates" in err) == (0, True)
    assert "Removed 4." in cli("remove", "i.shj", "--ids=groups.csv")[2]


@pytest.mark.parametrize("output", ["groups.csv", "groups.jsonl"])
def test_any_id_that_duplicates_writes_removes_its_own_row(cli, output):
    doubles = ["-Xy3", "=1+1", "@me", " a", "b ", "'quoted", "c,d", "7.000000000000000000e+00"]
    save_table("t.parquet", [*doubles, "a", "b", "quoted", "7"], X[[0] * 8 + [1, 2, 3, 4]])
    cli("index", "t.parquet", "-o", "i.shj", "--keep_vectors")
    assert "8 vectors are in 1 group." in cli("duplicates", "i.shj", "--angle=0", "-o", output)[2]
    assert cli("remove", "i.shj", "--ids", output)[0] == 0
    assert sh.load("i.shj").ids.tolist() == ["a", "b", "quoted", "7"]
