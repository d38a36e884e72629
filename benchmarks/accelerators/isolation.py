"""The only conditions under which libtpu and the CUDA plugin are loaded.

Left alone, libtpu asks a cloud's metadata address what machine it is on. So both compilers run in
a network namespace that has no way out, with libtpu's answers in its environment.
"""

import os
import socket
import sys

_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "SH_JAX_NATIVE": "0",  # As on a machine with an accelerator.
}


class NotIsolatedError(RuntimeError):
    """This process could reach a network."""


def prepare() -> None:
    """Sets the environment. Raises NotIsolatedError if any interface but loopback exists."""
    interfaces = sorted(name for _, name in socket.if_nameindex() if name != "lo")
    if interfaces or sys.platform != "linux":
        raise NotIsolatedError(
            "The compilers are only loaded where there is no network, but this process has "
            f"{interfaces}. Start it with `unshare -n` on Linux, as `make tpu` and `make gpu` do."
        )
    os.environ.update(_ENVIRONMENT)
