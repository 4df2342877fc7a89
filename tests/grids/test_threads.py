import threadpoolctl

from xgeb.grids.threads import serial_blas


def threads():
    return {
        pool["num_threads"]
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    }


def test_the_last_to_leave_restores_the_users_setting():
    with threadpoolctl.threadpool_limits(2):
        before, first, second = threads(), serial_blas(), serial_blas()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert 1 in threads() or not before
        assert threads() == before
