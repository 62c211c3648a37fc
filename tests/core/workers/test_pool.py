import sys
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest
from motions import creature, skin_of, walk

from kinepack.core import KinepackError, Settings
from kinepack.core.jobs import run
from kinepack.core.measure.character import Character
from kinepack.core.methods import compress_all
from kinepack.core.workers import pool
from kinepack.core.workers.messages import Conversation, UnsendableError


def tasks_for(processes):
    clip, character = skin_of(creature(1, 20, bones=4), 1500, shapes=1)
    quick = Settings(tolerance="5mm", effort="fast", processes=processes)
    return [
        (walk(30), quick, Character()),
        (clip, quick, character),
        (clip, replace(quick, method="wavelet"), character),
        (walk(20), replace(quick, method="wavelet"), Character()),
    ]


@pytest.fixture(scope="module")
def alone():
    return run(compress_all(tasks_for(1)))


@pytest.fixture
def started(monkeypatch):
    """The workers. Each is started at the first step, and is ready before the next."""
    workers, start = [], pool.start_worker

    def start_and_wait():
        worker = start()
        while worker.alive and not worker.ready:
            assert not list(worker.receive())
            time.sleep(0.01)
        workers.append(worker)
        return worker

    monkeypatch.setattr(pool, "SECONDS_TO_TELL", 0)
    monkeypatch.setattr(pool, "SECONDS_PER_WORKER", 1e-9)
    monkeypatch.setattr(pool, "start_worker", start_and_wait)
    return workers


def assert_same(results, expected):
    for result, other in zip(results, expected, strict=True):
        assert result.data == other.data
        assert result.report.max_error_mm == other.report.max_error_mm
        pairs = zip(result.clip.as_curves(), other.clip.as_curves(), strict=True)
        assert all(ours.same_keys(theirs) for ours, theirs in pairs)


def test_workers_give_the_same_bits(alone, started, monkeypatch):
    received, decode = [], Conversation.decode
    monkeypatch.setattr(Conversation, "decode", lambda *a: received.append(1) or decode(*a))
    assert_same(run(compress_all(tasks_for(3))), alone)
    assert len(started) == 2 <= len(received) and not any(worker.alive for worker in started)


def test_a_worker_that_dies_costs_only_time(alone, started):
    job = compress_all(tasks_for(2))
    next(job)
    process = psutil.Process(started[0]._process.pid)
    process.kill()
    assert_same(run(job), alone)


def test_a_worker_that_cannot_start_costs_only_time(alone, started, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "no python"))
    assert_same(run(compress_all(tasks_for(2))), alone)
    assert [worker.ready for worker in started] == [False]


def test_closing_ends_the_workers_and_an_error_is_the_same_error(started):
    job = compress_all(tasks_for(2))
    next(job)
    process = psutil.Process(started[0]._process.pid)
    job.close()
    assert not process.is_running()

    settings = Settings(processes=2, effort="fast")
    tasks = [(walk(30), settings, Character())]
    tasks.append((walk(29), replace(settings, only_bones="Tail"), Character()))
    with pytest.raises(KinepackError, match='no bone matches "Tail"'):
        run(compress_all(tasks))


def test_small_jobs_start_no_worker(monkeypatch):
    monkeypatch.setattr(pool, "start_worker", lambda: pytest.fail("a worker was started"))

    def double(number):
        yield 0.5
        return 2 * number

    assert run(pool.run_all(double, [(1,), (2,), (3,)], [1, 3, 2], 8)) == [2, 4, 6]


def test_a_message_keeps_values_order_in_memory_and_what_is_shared():
    ours, theirs, clip = Conversation(), Conversation(), walk(5)
    turned = np.arange(24, dtype=np.float32).reshape(2, 3, 4).transpose(2, 0, 1)
    plain = ["list", {1: ("a", None)}, b"\0", np.float32(0.1), np.float64, float("inf"), True]
    with pytest.raises(UnsendableError):
        ours.encode([clip, lambda: 0])
    array, others, sent = theirs.decode(ours.encode([turned, plain, clip]))
    assert np.array_equal(array, turned) and array.strides == turned.strides and others == plain
    assert ours.decode(theirs.encode(replace(sent, fps=1))).skeleton is clip.skeleton
    assert theirs.decode(ours.encode(clip)) is sent
