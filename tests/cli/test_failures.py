"""A write is whole or did not happen, a worker is only a speed-up, and an error is one line."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from motions import walk

from kinepack.cli import workers
from kinepack.cli.commands import info
from kinepack.cli.main import main
from kinepack.core import read, write
from kinepack.core.errors import FileError
from kinepack.core.files import ABANDONED_SECONDS, replacing_all, write_bytes
from kinepack.core.workers.process import Worker, python_command

posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX's links and signals")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    write("in/a.bvh", walk(12))


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize("failing", ["a", "b", "c"])
def test_several_files_are_replaced_together_or_not_at_all(failing, monkeypatch):
    Path("a").write_text("old a")
    Path("c").write_text("old c")
    before, rename, failed = contents(), Path.replace, []

    def replace(path, target):
        if Path(target).name == failing and not failed:
            failed.append(path)
            raise OSError(28, "No space left on device")
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(FileError, match="No space"), replacing_all([*map(Path, "abc")]) as names:
        for name in names:
            name.write_text("new")
    assert contents() == before


@posix
def test_a_read_only_output_is_refused_and_a_link_stays_a_link():
    write_bytes(Path("real"), b"old")
    Path("real").chmod(0o640)
    Path("link").symlink_to("real")
    write_bytes(Path("link"), b"new")
    assert Path("link").is_symlink() and Path("real").stat().st_mode & 0o777 == 0o640
    Path("real").chmod(0o444)
    with pytest.raises(FileError, match="the file is read-only"):
        write_bytes(Path("real"), b"newer")
    assert Path("real").read_bytes() == b"new"


@posix
@pytest.mark.parametrize("suffix", ["amc", "blend"])
def test_a_full_disk_leaves_the_old_output(suffix, capsys):
    import resource

    if suffix == "blend":
        pytest.importorskip("bpy")
    line = ["clean", "in/a.bvh", "--no-feet", "-o"]
    assert main([*line, f"old.{suffix}"]) == 0
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before[f"old.{suffix}"]) - 200, limits[1]))
    try:
        statuses = [main([*line, f"{name}.{suffix}"]) for name in ("old", "new")]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert statuses == [1, 1] and contents() == before
    assert capsys.readouterr().err.count("cannot be written") == 2


@posix
def test_a_folder_run_needs_no_worker_names_what_it_skips_and_spares_other_runs(
    monkeypatch, capsys
):
    monkeypatch.setattr(sys, "executable", None)
    Path("in/linked").symlink_to(Path.cwd())
    for name in ("in/.hidden.bvh", "in/notes.txt"):
        Path(name).write_text("text")
    Path("out").mkdir()
    fresh, stale = (Path("out", f".kinepack-{digit * 12}.kpk") for digit in "01")
    fresh.touch()
    stale.touch()
    os.utime(stale, (0, time.time() - 2 * ABANDONED_SECONDS))
    assert main(["compress", "in", "-o", "out", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["status"] == "done" and fresh.exists() and not stale.exists()
    assert all(name in printed.err for name in ("linked", ".hidden.bvh", "notes.txt"))


@posix
def test_only_a_file_that_crashes_two_workers_fails(monkeypatch, capsys):
    for name, status in (("SIGKILL", 0), ("SIGFPE", 1)):
        command = [sys.executable, "-S", "-c", f"import signal; signal.raise_signal(signal.{name})"]
        monkeypatch.setattr(workers, "_start", lambda command=command: Worker(command))
        assert main(["compress", "in", "-o", name]) == status
    assert "its worker died twice" in capsys.readouterr().err


@posix
def test_writing_to_a_dead_worker_does_not_end_a_program_that_heeds_sigpipe():
    received = []
    worker = Worker([sys.executable, "-S", "-c", "pass"])
    before = signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])  # So that a failure can be seen.
    try:
        worker.send(bytes(2**20))
        received = signal.sigpending()
    finally:
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPIPE])
        signal.signal(signal.SIGPIPE, before)
    assert not worker.alive and signal.SIGPIPE not in received


@posix
def test_a_busy_worker_ends_with_its_parent_and_finds_its_modules(monkeypatch):
    Path("busy.py").write_text(
        "from kinepack.core.workers.process import Parent, Worker\n"
        "import sys\n"
        "parent = Parent()\n"
        "parent.send(str(Worker([sys.executable]).alive).encode())\n"
        "while True: pass\n"
    )
    monkeypatch.setattr(sys, "path", [*sys.path, Path("not text")])
    worker = Worker(python_command("busy", Path.cwd()))
    try:
        while not (messages := list(worker.receive())):
            assert worker.alive
            time.sleep(0.02)
        assert messages == [b"False"]  # A worker starts no workers.
        worker._process.stdin.close()
        psutil.Process(worker._process.pid).wait(60)
    finally:
        worker.end()


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        (f"compress in/a.bvh -o {'x' * 300}.kpk", 1, "x.kpk"),
        (f"quality {'x' * 300}.bvh", 1, "x.bvh"),
        ("compress in/a.bvh -o a.kpk --scale 1e300", 2, "scale must be from"),
        ("compress in/a.bvh -o a.kpk --tolerance 1e300m", 2, "far too large"),
        (f"compress in/a.bvh -o a.bvh --frames 1:{'9' * 400}", 2, "far too large"),
        ("clean in/a.bvh -o a.bvh --strength nan", 2, "strength must be"),
    ],
    ids=range(6),
)
def test_absurd_input_gets_one_line(line, status, cause, capsys):
    assert main(line.split()) == status
    (told,) = capsys.readouterr().err.splitlines()
    assert cause in told and not contents()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
def test_a_name_in_an_old_code_page_becomes_text():
    assert read(Path("in/a.bvh").rename(os.fsdecode(b"caf\xe9.bvh"))).name == "café"


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_interrupt_ends_the_command_even_if_an_importer_swallows_it(name, monkeypatch, capsys):
    def run(options):
        try:
            signal.raise_signal(getattr(signal, name))
        except KeyboardInterrupt:
            raise FileError("a.fbx", "Blender cannot read it") from None

    monkeypatch.setattr(info, "run", run)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell may ignore it.
    try:
        assert main(["info", "in/a.bvh"]) == 128 + getattr(signal, name)
    finally:
        signal.signal(signal.SIGINT, before)
    assert capsys.readouterr().err == "kinepack: interrupted\n"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no device that is always full")
def test_a_full_disk_under_standard_output_gets_one_line():
    code = "from kinepack.cli.launch import launch; launch()"
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-c", code, "info", "in/a.bvh"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (1, "kinepack: No space left on device\n")
