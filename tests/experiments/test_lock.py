"""One writer at a time, and no dead one in the way."""

import errno
import fcntl
import os

import pytest

import sh_jax as sh
from sh_jax import files
from sh_jax.experiments import run_sweep, schedule
from sh_jax.experiments.lock import Lock
from tests.leases import leave_lease


@pytest.fixture(params=[None, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def any_file_system(request, monkeypatch):
    """With flock, and with each error by which a file system says that it has none."""

    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    if request.param:
        monkeypatch.setattr(fcntl, "flock", refuse)


@pytest.fixture
def short_lease(monkeypatch):
    monkeypatch.setattr(files, "LEASE_SECONDS", 0.5)


def test_a_live_writer_is_respected_until_it_ends(any_file_system, tmp_path):
    with Lock(tmp_path).held() as first:
        with pytest.raises(sh.InputError, match="Another sweep"), Lock(tmp_path).held():
            pass
        first.check()
    with Lock(tmp_path).held():
        assert (tmp_path / ".lease").exists()
    assert not (tmp_path / ".lease").exists()


def test_a_writer_that_died_on_another_host_is_outwaited(any_file_system, short_lease, tmp_path):
    leave_lease(tmp_path / ".lease")
    (tmp_path / ".lock").write_text("4242\nanother-host\n")  # filelock's stand-in for flock.
    with Lock(tmp_path).held():
        assert "another-host" not in (tmp_path / ".lease").read_text()


def test_flock_binds_unless_its_holder_let_a_lease_lapse(short_lease, tmp_path):
    with open(tmp_path / ".lock", "w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(sh.InputError, match="Another sweep"), Lock(tmp_path).held():
            pass
        leave_lease(tmp_path / ".lease")
        with Lock(tmp_path).held():
            assert "another-host" not in (tmp_path / ".lease").read_text()


def test_a_writer_that_lost_its_lease_writes_no_more(config, tmp_path, monkeypatch):
    config.update(tasks=("knn",), baselines=False, repetitions=1)
    marker = tmp_path / "w/.lease"
    plan = schedule.plan

    def lose_the_lease(*arguments):
        leave_lease(tmp_path / "successor")
        (tmp_path / "successor").replace(marker)
        return plan(*arguments)

    monkeypatch.setattr(schedule, "plan", lose_the_lease)
    with pytest.raises(OSError, match="took over"):
        run_sweep(config, tmp_path / "w")
    assert not (tmp_path / "w/results.csv").exists()
    assert "another-host" in marker.read_text()
