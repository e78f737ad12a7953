import errno
import json
import multiprocessing
import os
import socket
import time
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from pymc_intrepid.storage import checkpoint, files
from pymc_intrepid.storage.checkpoint import FILE_NAME, Checkpoint, CheckpointError
from tests.runner.simulated import contents

IDENTITY = {"model": {"variable 'x'": "free"}}


@pytest.fixture
def folder(tmp_path):
    with Checkpoint(tmp_path / "new" / "run", "sample", IDENTITY) as store:
        assert store.saved is None
        store.save({"first": np.arange(5.0), "second": [1, "two"]})
    store.folder.joinpath("checkpoint.lock").unlink(missing_ok=True)
    return store.folder


def assert_refused(folder, words, kind="sample", identity=IDENTITY):
    before = contents(folder)
    with pytest.raises(CheckpointError, match=words) as caught, Checkpoint(folder, kind, identity):
        pass
    assert str(folder) in str(caught.value)
    assert contents(folder) == before


def test_no_damaged_byte_changes_what_is_read(folder):
    path, refused = folder / FILE_NAME, 0
    whole = path.read_bytes()
    for index in range(len(whole)):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 0x14]) + whole[index + 1 :])
        try:
            saved = Checkpoint(folder, "sample", IDENTITY).read()
        except CheckpointError as error:
            assert "is damaged" in str(error)
            refused += 1
        else:
            assert saved["first"].tolist() == [0, 1, 2, 3, 4] and saved["second"] == [1, "two"]
    assert refused > len(whole) / 2


@pytest.mark.parametrize("length", [0, 100, -10])
def test_a_truncated_file_is_refused(folder, length):
    path = folder / FILE_NAME
    path.write_bytes(path.read_bytes()[:length])
    assert_refused(folder, "is damaged")


def test_a_newer_format_is_refused(folder):
    with zipfile.ZipFile(folder / FILE_NAME, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": checkpoint.FORMAT + 1}))
    assert_refused(folder, "newer version.*Upgrade")


def test_another_model_or_function_is_refused(folder):
    assert_refused(folder, "another model: it differs in variable 'x'", identity={"model": {}})
    assert_refused(folder, "belongs to `sample`", kind="failure_probability")


def test_saving_waits_for_a_reader_as_on_windows(folder, monkeypatch):
    replace, refusals = Path.replace, [PermissionError(errno.EACCES, "Access is denied")] * 2

    def replace_unless_open(*paths):
        if refusals:
            raise refusals.pop()
        return replace(*paths)

    monkeypatch.setattr(Path, "replace", replace_unless_open)
    with Checkpoint(folder, "sample", IDENTITY) as store:
        store.save({"first": 2})
    assert Checkpoint(folder, "sample", IDENTITY).read() == {"first": 2} and not refusals


def hold_and_die(folder, host):
    with mock.patch("socket.gethostname", return_value=host), Checkpoint(folder, "sample", IDENTITY):
        os._exit(0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Windows has locks of its own.")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(("code", "host"), [(errno.ENOSYS, socket.gethostname()), (errno.ENOLCK, "another")])
def test_without_flock_a_live_run_holds_the_folder_and_a_killed_one_does_not(folder, code, host, monkeypatch):
    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(code, "No locks here")))
    monkeypatch.setattr(files, "LEASE_SECONDS", 0.6)
    killed = multiprocessing.get_context("fork").Process(target=hold_and_die, args=(folder, host))
    killed.start()
    killed.join()
    assert (folder / "checkpoint.lease").exists()
    with Checkpoint(folder, "sample", IDENTITY) as store:
        store.save({"first": 2})
        with pytest.raises(CheckpointError, match="in use"), Checkpoint(folder, "sample", IDENTITY):
            pass
    assert not (folder / "checkpoint.lease").exists()


def test_a_folder_is_held_by_one_run_at_a_time(folder):
    with Checkpoint(folder, "sample", IDENTITY):
        assert_refused(folder, "in use by another run")
    with Checkpoint(folder, "sample", IDENTITY) as store:
        assert store.saved["second"] == [1, "two"]


def fork_a_worker_and_die(folder, reports):
    with Checkpoint(folder, "sample", IDENTITY):
        if not os.fork():
            reports.put(os.getpid())
            time.sleep(30)
        os._exit(0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Only a fork inherits the lock.")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_worker_that_outlives_its_run_does_not_hold_the_folder(folder):
    fork = multiprocessing.get_context("fork")
    reports = fork.SimpleQueue()
    owner = fork.Process(target=fork_a_worker_and_die, args=(folder, reports))
    owner.start()
    orphan = reports.get()
    try:
        owner.join()
        with Checkpoint(folder, "sample", IDENTITY) as store:
            assert store.saved is not None
    finally:
        os.kill(orphan, 9)
