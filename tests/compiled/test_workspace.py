import numpy as np

from xgeb.compiled import workspace

SHAPE, FLOAT = (100, 1000), np.dtype(float)


def address(array):
    return array.__array_interface__["data"][0]


def test_memory_is_lent_again_only_once_every_view_is_gone(monkeypatch):
    monkeypatch.setattr(workspace._pool, "buffers", [])
    first = workspace.empty(SHAPE, FLOAT)
    start, view = address(first), first[3:, ::2].T
    assert start % 64 == 0
    del first
    second = workspace.empty(SHAPE, FLOAT)
    assert not np.shares_memory(view, second)
    del view
    assert address(workspace.empty(SHAPE, FLOAT)) == start


def test_a_growing_array_does_not_leave_a_trail_of_buffers(monkeypatch):
    monkeypatch.setattr(workspace._pool, "buffers", [])
    for rows in (100, 200, 400):
        workspace.empty((rows, 1000), FLOAT)
    assert len(workspace._pool.buffers) == 1
