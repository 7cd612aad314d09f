"""Who may take over the claim on an output in an object store."""

import json
import socket
import subprocess
import sys
import time

import pytest

import dacv
from dacv._storage import lock
from dacv._storage.locations import Location


@pytest.fixture(scope="module")
def absent_pid():
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as process:
        return process.pid


def claimed(tmp_path, **holder):
    (tmp_path / "lock").write_text(json.dumps(holder | {"id": "other", "time": time.time()}))
    return Location.of(tmp_path / "lock", None), Location.of(tmp_path / "r.zarr", None)


def test_a_job_that_died_here_is_not_waited_for(tmp_path, absent_pid, monkeypatch):
    monkeypatch.setattr(lock.time, "sleep", lambda _: None)
    lease = lock.Lease(*claimed(tmp_path, host=lock._scope_of_pids(), pid=absent_pid))
    assert json.loads((tmp_path / "lock").read_text())["id"] != "other"
    lease.release()


def test_a_shared_host_name_does_not_show_that_a_job_has_died(tmp_path, absent_pid):
    with pytest.raises(dacv.RunError, match="Another job"):
        lock.Lease(*claimed(tmp_path, host=socket.gethostname(), pid=absent_pid))


@pytest.mark.skipif(sys.platform != "linux", reason="namespaces are Linux's")
def test_a_job_in_another_container_keeps_its_claim(tmp_path, absent_pid, monkeypatch):
    with monkeypatch.context() as container:
        container.setattr(lock.Path, "readlink", lambda _: "pid:[1]")
        theirs = lock._scope_of_pids()
    with pytest.raises(dacv.RunError, match="Another job"):
        lock.Lease(*claimed(tmp_path, host=theirs, pid=absent_pid))
