"""What would end in a segmentation fault or a hang. Each is tried in a process of its own."""

import ctypes
import gc
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.dlpack import to_dlpack

import torchspde as ts
from torchspde._engines import choice
from torchspde._native import machine, threads
from torchspde._native.code import Function
from torchspde._runs.settings import Settings

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork"),
    pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork"),
]


def succeeds_in_a_child(function):
    pid = os.fork()
    if pid == 0:
        status = 1
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(120)
            gc.freeze()
            torch.set_num_threads(1)
            function()
            status = 0
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(status)
    return os.waitpid(pid, 0)[1] == 0


def decay(copy_of=torch.clone, modes=3):
    """Euler's method for u′ = −u, which must give (7/8)⁸."""
    drift = ts.PointwiseDrift(lambda u: -copy_of(u.contiguous()))
    problem = ts.SPDE(ts.Periodic(), ts.Laplacian(0.01), drift, initial=1.0)
    solution = ts.solve(problem, ts.ExponentialEuler(), modes=modes, steps=8, compile=True)
    assert solution.coefficients[0, -1, 0].item() == pytest.approx((7 / 8) ** 8)
    return solution


def through_c(address_of):
    def copy_of(u):
        result = torch.empty(u.shape, dtype=u.dtype)
        ctypes.memmove(result.data_ptr(), address_of(u), u.numel() * u.element_size())
        return result

    return copy_of


def in_a_thread(u):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.clone, u).result()


COPIES = {
    "data_ptr": (through_c(lambda u: u.data_ptr()), "memory"),
    "unbound data_ptr": (through_c(torch.Tensor.data_ptr), "memory"),
    "storage": (through_c(lambda u: u.untyped_storage().data_ptr()), "memory"),
    "array": (through_c(lambda u: u.__array__().ctypes.data), "NumPy"),
    "dlpack": (torch.from_dlpack, "memory"),
    "capsule": (lambda u: torch.from_dlpack(to_dlpack(u)), "memory"),
    "subclass": (lambda u: u.as_subclass(torch.Tensor), "another class"),
    "thread": (in_a_thread, "another thread"),
}


@pytest.mark.parametrize("way", COPIES)
@pytest.mark.needs_fusing
def test_a_function_that_reaches_for_memory_runs_eagerly(way):
    copy_of, reason = COPIES[way]

    def solve():
        choice._told.clear()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert not decay(copy_of).compiled
        assert any(reason in str(warning.message) for warning in caught)

    assert succeeds_in_a_child(solve)


def test_the_cycle_collector_may_free_compiled_code():
    def collect():
        gc.disable()
        for _ in range(3):
            library = machine.Library(Function("nothing"))
            library.cycle = library
        del library
        assert gc.collect() > 0

    assert succeeds_in_a_child(collect)


def locks():
    """The locks that a solve takes, and that another thread may hold at a fork."""
    yield machine._lock
    yield machine._llvm().ffi.lib._lock
    if sys.version_info < (3, 12):
        yield Settings.address.lock


@pytest.mark.few_steps
def test_a_child_can_solve_whatever_another_thread_held_at_the_fork():
    decay()
    is_held = threading.Event()

    def hold(lock):
        with lock:
            is_held.set()
            # A fork may wait for the lock, so this must not wait for the fork to end.
            time.sleep(0.05)

    for lock in locks():
        is_held.clear()
        holder = threading.Thread(target=hold, args=(lock,))
        holder.start()
        is_held.wait()
        assert succeeds_in_a_child(lambda: decay(modes=5))
        holder.join()


@pytest.mark.few_steps
@pytest.mark.needs_fusing
def test_without_openmp_one_pool_of_threads_serves_all_calls_and_a_child_gets_its_own(monkeypatch):
    problem = ts.equation(diffusion=1, noise="white")

    def solve(count):
        monkeypatch.setattr(torch, "get_num_threads", lambda: count)
        options = {"modes": 3, "steps": 8, "paths": 64, "seed": 0, "compile": True}
        return ts.solve(problem, ts.ExponentialEuler(), **options).coefficients

    def solve_on_four_threads():
        before = threading.active_count()
        for _ in range(3):
            assert torch.equal(solve(4), alone)
        assert threading.active_count() == before + 3

    monkeypatch.setattr("torchspde._fused.program._CYCLES_PER_THREAD", 1)
    monkeypatch.setattr(threads, "_pytorchs_pool", lambda: None)
    monkeypatch.setattr(threads, "_pool", threads._Pool())
    alone = solve(1)
    solve_on_four_threads()
    assert succeeds_in_a_child(solve_on_four_threads)
