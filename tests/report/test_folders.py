"""Writing results beside other runs and other programs. What Windows does is imitated."""

import errno
import os
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import jaxleslie as jl
from jaxleslie import _files


def test_runs_that_share_a_folder_keep_every_result_whole(tmp_path):
    start = threading.Barrier(6)

    def write(n):
        start.wait()
        _files.write_all(tmp_path, dict.fromkeys(("a.csv", "report.html"), b"%d" % n))

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(write, range(6)))
    found = [(path.read_text(), path.with_name("a.csv").read_text()) for path in tmp_path.rglob("report.html")]
    assert sorted(found) == [(str(n), str(n)) for n in range(6)]


def refusing(monkeypatch, function, name, times):
    real, refused = getattr(os, function), []

    def call(source, target):
        if Path(target).name == name and len(refused) < times:
            refused.append(name)
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        real(source, target)

    monkeypatch.setattr(os, function, call)


def test_a_file_held_open_loses_neither_the_old_results_nor_the_new(tmp_path, monkeypatch):
    _files.write_all(tmp_path, {"a.csv": b"old", "b.csv": b"old"})
    refusing(monkeypatch, "rename", "b.csv", 100)
    with pytest.warns(UserWarning, match="b.csv is open in another program"):
        assert _files.write_all(tmp_path, {"a.csv": b"new", "b.csv": b"new"}) == tmp_path / "new" / "1"
    found = {path.relative_to(tmp_path).as_posix(): path.read_text() for path in tmp_path.rglob("*.csv")}
    assert found == {"a.csv": "old", "b.csv": "old", "new/1/a.csv": "new", "new/1/b.csv": "new"}


def test_a_file_held_for_a_moment_is_waited_for(tmp_path, monkeypatch):
    refusing(monkeypatch, "replace", "a.csv", 2)
    _files.write_atomically(tmp_path / "a.csv", b"new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_the_lock_of_windows_is_waited_for_and_freed(tmp_path, monkeypatch):
    calls = []

    def locking(handle, mode, size):
        calls.append(mode)
        if len(calls) == 1:
            raise PermissionError

    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK="lock", LK_UNLCK="free"))
    monkeypatch.setattr(_files, "sys", types.SimpleNamespace(platform="win32"))
    _files.write_all(tmp_path, {"a.csv": b"new"})
    assert calls == ["lock", "lock", "free"]


def test_a_folder_is_tried_since_windows_calls_all_writable(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    _files.check_folder(tmp_path / "out")
    assert list(tmp_path.iterdir()) == []
    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(jl.InputError, match="Cannot write"):
        _files.check_folder(tmp_path / "out")


def test_excel_is_told_the_encoding_where_it_matters():
    assert _files.csv_bytes({"name": ["pups"]}) == b"name\npups\n"
    assert _files.csv_bytes({"name": ["młode"]}) == "\ufeffname\nmłode\n".encode()
