"""Seeded training at batch 32: the sweep's own epoch, shuffling included."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import torch

from benchmarks.harness import Row, race, random_codes, require
from sh_jax.data.datasets import Dataset
from sh_jax.experiments import default_config
from sh_jax.experiments.batches import shuffled
from sh_jax.experiments.cells import Cell, as_key
from sh_jax.experiments.cluster import Cluster
from sh_jax.experiments.runner import Context
from sh_jax.experiments.tasks.network import NetworkRunner

_ROWS, _RATE, _SIDE = 60_000, 0.001, 2048


def _torch_epoch(
    start: list[np.ndarray], x: np.ndarray, y: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """The first layer's weights after one epoch."""
    layers = [torch.nn.Linear(x.shape[1], 100), torch.nn.Linear(100, 10)]
    for layer, bias, weights in zip(layers, start[::2], start[1::2], strict=True):
        layer.weight.data, layer.bias.data = torch.tensor(weights), torch.tensor(bias[:, 0])
    model = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1])
    optimizer = torch.optim.SGD(model.parameters(), _RATE)
    inputs, labels = torch.from_numpy(x), torch.from_numpy(y).long()
    for rows in torch.tensor(order).long().split(32):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(inputs[rows]), labels[rows]).backward()
        optimizer.step()
    return layers[0].weight.detach().numpy()


def training() -> Iterator[Row]:
    """GFLOP/s, counted as samples x (400 k + 6000)."""
    cluster, square = Cluster(), jnp.ones((_SIDE, _SIDE), jnp.float32)
    labels = np.random.default_rng(0).integers(0, 10, _ROWS, np.int32)
    data = Dataset("", np.zeros((_ROWS, 1), np.float32), labels, _ROWS, tuple("0123456789"), "")
    config = default_config()
    config.precision = "float32"
    for bits, target in ((16, 0.2), (128, 0.4), (1024, 0.5)):
        runner = NetworkRunner(Context(config, data, cluster), Cell("network", "", "", bits))
        programs, jobs = runner.programs(_ROWS), runner.cpu_width * len(cluster.devices)
        codes = random_codes(jobs * _ROWS, bits).reshape(jobs, _ROWS, -1)
        inputs = programs.table(cluster.scatter(codes), cluster.replicate(labels))
        keys = np.ones((jobs, 2), np.uint32)
        rates = cluster.scatter(np.full(jobs, _RATE, np.float32))
        start = programs.start(cluster.scatter(keys), rates, inputs)
        rest = (cluster.scatter(keys), np.uint32(0), rates, inputs, cluster.replicate(labels))
        ours = functools.partial(programs.epoch, start, *rest)
        first = [np.asarray(leaf)[0] for leaf in jax.tree.leaves(start)]
        order = np.asarray(shuffled(jax.random.fold_in(as_key(keys[0]), 0), _ROWS))
        x = np.asarray(inputs)[0].astype(np.float32)
        loop = functools.partial(_torch_epoch, first, x, labels, order)
        moved = np.asarray(jax.tree.leaves(ours())[1])[0] - first[1]
        require(np.linalg.norm(loop() - first[1] - moved) < 0.05 * np.linalg.norm(moved), "PyTorch")
        work = _ROWS * (400 * bits + 6000) / 1e9
        times = race(ours=ours, ours_matmul=functools.partial(jnp.matmul, square, square))
        rate, peak = jobs * work / times["ours"], 2 * _SIDE**3 / 1e9 / times["ours_matmul"]
        shown = f"{rate:.0f} GFLOP/s"
        yield Row("training", f"k = {bits}", shown, f"XLA matmul: {peak:.0f}", rate / peak, target)
        speeds = []
        for threads in {1, len(cluster.devices)}:
            torch.set_num_threads(threads)
            speeds.append(work / race(rounds=1, loop=loop)["loop"])
        peer = f"PyTorch loop: {max(speeds):.1f}"
        yield Row("also", f"training, k = {bits}", shown, peer, rate / max(speeds))
