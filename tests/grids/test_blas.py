"""The limit on BLAS threads holds whichever thread comes first, and leaves no trace."""

import contextlib
import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

from xgeb.grids.blas import serial_blas


def blas_threads():
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return {pool["num_threads"] for pool in pools}


class Caller:
    """A thread that outlives its work, as those of Dask do."""

    def __init__(self, pool):
        self.pool = pool
        self.stack = contextlib.ExitStack()

    def enter(self):
        self.pool.submit(self.stack.enter_context, serial_blas()).result()

    def leave(self):
        self.pool.submit(self.stack.close).result()

    def blas_threads(self):
        return self.pool.submit(blas_threads).result()


@pytest.fixture
def callers():
    if blas_threads() <= {1}:
        pytest.skip("BLAS has one thread already, or its threads cannot be counted")
    with contextlib.ExitStack() as stack:
        started = [Caller(stack.enter_context(ThreadPoolExecutor(1))) for _ in range(3)]
        yield started
        for caller in started:
            caller.leave()


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_the_limit_holds_until_the_last_thread_leaves(callers, order):
    before = [caller.blas_threads() for caller in callers]
    for caller in callers:
        caller.enter()
    inside = [callers[k] for k in order]
    while inside:
        assert all(caller.blas_threads() == {1} for caller in inside)
        inside.pop().leave()
    assert [caller.blas_threads() for caller in callers] == before


def test_a_thread_that_has_left_does_not_bar_the_next(callers):
    for caller in callers:
        caller.enter()
        assert caller.blas_threads() == {1}
        caller.leave()


def test_the_user_can_set_a_limit_afterwards(callers):
    callers[0].enter()
    callers[0].leave()
    with threadpoolctl.threadpool_limits(1):
        assert blas_threads() == {1}


def test_the_users_limit_comes_back_after_an_error(callers):
    with threadpoolctl.threadpool_limits(3):
        before = blas_threads()
        with contextlib.suppress(KeyboardInterrupt), serial_blas():
            assert blas_threads() == {1}
            raise KeyboardInterrupt
        assert blas_threads() == before
