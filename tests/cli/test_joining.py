"""How a process joins a cluster. JAX's service and client are mocks, so no socket is opened."""

import os
import signal
import warnings
from argparse import Namespace
from unittest import mock

import jax
import pytest
from jax._src import distributed

from sh_jax.cli import processes
from tests.helpers import python

SLURM = {
    "SLURM_JOB_ID": "1",
    "SLURM_STEP_NODELIST": "localhost",
    "SLURM_NTASKS": "2",
    "SLURM_PROCID": "0",
    "SLURM_LOCALID": "0",
    "SLURM_NODEID": "0",
    "SLURM_STEP_TASKS_PER_NODE": "1(x2)",
}
# The second of two tasks. Under --gpu-bind=none, it sees the GPUs of both.
UNBOUND = {"SLURM_STEP_TASKS_PER_NODE": "2", "SLURM_LOCALID": "1"}


@pytest.fixture
def join(monkeypatch):
    """Joins a Slurm job through JAX's own detection. Returns what JAX would bind, and its GPUs."""

    def run(coordinator=None, **environment):
        runtime, config = mock.Mock(), mock.Mock()
        monkeypatch.setattr(distributed, "_jax", runtime)
        monkeypatch.setattr(distributed, "config", config)
        monkeypatch.setattr(distributed, "global_state", distributed.State())
        monkeypatch.setattr(distributed.xla_bridge, "backends_are_initialized", lambda: False)
        monkeypatch.setattr(jax, "process_index", lambda: 0)
        flags = Namespace(
            distributed=True, coordinator=coordinator, num_processes=None, process_id=None
        )
        with (
            mock.patch.dict(os.environ, SLURM | environment, clear=True),
            # The detectors of the other kinds of cluster stay out of it.
            mock.patch.object(distributed.clusters.ClusterEnv, "_cluster_types", [slurm]),
            processes.joined(flags),
        ):
            pass
        settings = dict(call.args for call in config.update.call_args_list)
        bound = runtime.get_distributed_runtime_service.call_args.args[0]
        return bound, settings["jax_cuda_visible_devices"]

    slurm = distributed.clusters.SlurmCluster
    return run


def test_listening_on_every_interface_is_announced_and_can_be_avoided(join):
    with pytest.warns(UserWarning, match="every network interface"):
        assert join()[0] == "[::]:61441"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert join("localhost:7")[0] == "localhost:7"
        for coordinator in (None, "localhost:7"):
            assert join(coordinator, JAX_COORDINATOR_BIND_ADDRESS="127.0.0.1:7")[0] == "127.0.0.1:7"


@pytest.mark.parametrize(
    ("visible", "environment", "wanted"),
    [
        ("0,1,2,3", {}, "0,1,2,3"),
        ("0,1,2,3", {"SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_LOCALID": "2"}, "2"),
        (
            "4,5,6,7",
            {"SLURM_STEP_TASKS_PER_NODE": "4(x2),2", "SLURM_NODEID": "2", "SLURM_LOCALID": "1"},
            "2,3",
        ),
        ("3", {"SLURM_STEP_TASKS_PER_NODE": "4", "SLURM_LOCALID": "3"}, "0"),
        ("2,3", {"SLURM_STEP_TASKS_PER_NODE": "2", "SLURM_GPUS_PER_TASK": "2"}, "0,1"),
        ("0,1,2,3", UNBOUND | {"SLURM_GPUS_PER_TASK": "1"}, "1"),
        ("0,1,2,3", UNBOUND | {"SLURM_GPUS_PER_TASK": "a100:2"}, "2,3"),
        ("0,1,2,3", UNBOUND | {"SLURM_GPUS_PER_TASK": "a100:1,2080:1"}, "2,3"),
        ("2,3", UNBOUND | {"SLURM_GPUS_PER_TASK": "2"}, "0,1"),
        ("0,1,2,3", {"JAX_LOCAL_DEVICE_IDS": "1,3"}, "1,3"),
        ("", {"SLURM_LOCALID": "1"}, "1"),
    ],
)
def test_slurm_tasks_share_out_the_gpus_of_their_node(join, visible, environment, wanted):
    assert join("localhost:7", CUDA_VISIBLE_DEVICES=visible, **environment)[1] == wanted


def test_a_process_that_waits_for_the_others_can_be_stopped(join, monkeypatch):
    handlers = []
    initialize = jax.distributed.initialize

    def note_handler(*arguments, **options):
        handlers.append(signal.getsignal(signal.SIGINT))
        initialize(*arguments, **options)

    monkeypatch.setattr(jax.distributed, "initialize", note_handler)
    before = signal.getsignal(signal.SIGINT)
    join("localhost:7")
    assert handlers == [signal.SIG_DFL]
    assert signal.getsignal(signal.SIGINT) == before


QUOTA = """
import sys, jax, psutil
from sh_jax import resources
from sh_jax.cli import processes
cores, devices = map(int, sys.argv[1:])
resources.cpu_count = lambda: cores
processes.use_every_core(devices or None)
print(jax.device_count(), psutil.Process().num_threads())
"""


def test_devices_and_threads_keep_to_the_cpu_quota():
    environment = {name: value for name, value in os.environ.items() if "NPROC" not in name}
    devices, few_threads = python(QUOTA, 1, 0, env=environment).stdout.split()
    _, more_threads = python(QUOTA, 8, 1, env=environment).stdout.split()
    assert devices == "1"
    assert int(more_threads) >= int(few_threads) + 7
