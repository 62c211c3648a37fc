import csv
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from environments import program
from motions import errors_mm, walk

from kinepack.cli.main import main
from kinepack.core import read, write

KINEPACK, DASK = (program(Path(sys.prefix), name) for name in ("kinepack", "dask"))
NAMES = ("a.bvh", "deep/er/b.BVH", "=c.amc")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in/deep/er").mkdir(parents=True)
    for seed, name in enumerate(NAMES):
        write(f"in/{name}", walk(40, seed=seed))


def statuses(capsys, line, code=0):
    assert main([*line.split(), "--json"]) == code
    return {
        row["input"]: row["status"] for row in map(json.loads, capsys.readouterr().out.splitlines())
    }


def contents(folder):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in Path(folder).rglob("*.kpk")}


def kill_with_children(process):
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        for each in [parent, *parent.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                each.kill()


def workers_of(process):
    children = psutil.Process(process.pid).children(recursive=True)
    with suppress(psutil.NoSuchProcess):  # One that is just starting or ending has no command.
        return [child for child in children if "-P" in child.cmdline()]


def until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def test_a_tree_is_mirrored_and_only_what_changed_is_done_again(capsys):
    line = "compress in -o out --tolerance 1mm --jobs 2"
    assert statuses(capsys, line) == dict.fromkeys(NAMES, "done")
    assert set(contents("out")) == {"a.kpk", "deep/er/b.kpk", "=c.kpk"}
    assert statuses(capsys, line) == dict.fromkeys(NAMES, "unchanged")
    Path("out/a.kpk").unlink()
    write("in/=c.amc", walk(41))
    assert list(statuses(capsys, line).values()) == ["done", "done", "unchanged"]
    assert statuses(capsys, line.replace("1mm", "2mm")) == dict.fromkeys(NAMES, "done")
    assert len(statuses(capsys, "decompress out -o back --to bvh --jobs 1")) == 3
    assert 1 < errors_mm(read("in/deep/er/b.BVH"), read("back/deep/er/b.bvh")).max() <= 2.001


def test_a_bad_file_fails_alone_and_formulas_stay_text(capsys):
    Path("in/@bad.bvh").write_text("HIERARCHY\nROOT")
    assert main(["compress", "in", "-o", "in/out", "--csv", "--jobs", "1"]) == 1
    printed = capsys.readouterr()
    rows = {row["input"]: row for row in csv.DictReader(printed.out.splitlines())}
    assert (rows["'@bad.bvh"]["status"], rows["'=c.amc"]["name"]) == ("failed", "'=c")
    assert "@bad.bvh, line 2" in printed.err and printed.err.endswith("1 of 4 files failed\n")
    assert len(contents("in/out")) == 3


def test_clashes_are_refused_before_any_work(capsys):
    assert main(["compress", "in", "-o", "in", "--to", "bvh"]) == 1
    assert "would replace an input" in capsys.readouterr().err
    write("in/A.amc", walk(5))
    assert main(["compress", "in", "-o", "out"]) == 1 and not Path("out").exists()
    assert "both A.amc and a.bvh" in capsys.readouterr().err
    assert main(["compress", "in/a.bvh", "-o", "a.kpk", "--csv"]) == 2


def test_a_full_disk_is_a_clear_error_and_leaves_nothing():
    resource = pytest.importorskip("resource", reason="Windows cannot limit the size of files")

    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))

    command = [KINEPACK, "compress", "in", "-o", "out", "--jobs", "1"]
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        command, capture_output=True, text=True, preexec_fn=no_room, env=environment
    )
    assert done.returncode == 1 and done.stderr.count("cannot be written: File too large") == 3
    assert [p.name for p in Path("out").rglob("*") if p.is_file()] == [".kinepack-done.jsonl"]


def test_a_dead_worker_costs_only_time_and_a_killed_run_resumes(capsys):
    line = "compress in -o out --jobs 1 --json"
    with subprocess.Popen(
        [KINEPACK, *line.split()], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        until(lambda: workers_of(run))[-1].kill()
        rows = [json.loads(text) for text in run.stdout]
    assert run.returncode == 0 and [row["status"] for row in rows] == ["done"] * 3

    for number in range(4):
        write(f"in/long{number}.bvh", walk(400, seed=number))
    with subprocess.Popen([KINEPACK, *line.split()]) as run:
        until(lambda: "long" in Path("out/.kinepack-done.jsonl").read_text("utf-8"))
        kill_with_children(run)
    assert all(read(Path("out", name)).values.size for name in contents("out"))
    found = statuses(capsys, line.removesuffix(" --json"))
    assert list(found.values()).count("unchanged") >= 3 and "done" in found.values()


def test_a_cluster_that_loses_a_worker_gives_the_same_bytes(capsys):
    for number in range(5):
        write(f"in/long{number}.bvh", walk(300, seed=number))
    statuses(capsys, "compress in -o here")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address, local = (
        f"tcp://127.0.0.1:{port}",
        "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0",
    )
    lines = [
        f"scheduler {local} --port {port}",
        *[f"worker {address} {local} --nthreads 1 --no-nanny"] * 2,
    ]
    cluster = [subprocess.Popen([DASK, *line.split()], stderr=subprocess.DEVNULL) for line in lines]
    try:
        command = [KINEPACK, "compress", "in", "-o", "there", "--scheduler", address]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as run:
            until(lambda: contents("there") and psutil.Process(cluster[1].pid).children())
            assert len(contents("there")) < 8
            kill_with_children(cluster[1])
            assert run.wait(120) == 0
    finally:
        for process in cluster:
            kill_with_children(process)
            process.wait()
    assert contents("there") == contents("here")
