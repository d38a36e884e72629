"""The trace of a process that died on another host."""

import socket

from sh_jax import files


def leave_lease(path):
    with files.lease(path):
        marker = path.read_text()
    assert f"={socket.gethostname()}\n" in marker
    path.write_text(marker.replace(f"={socket.gethostname()}\n", "=another-host\n"))
