"""Runs what is left of the passes, with Dask: on this machine's threads, or on a cluster."""

import dataclasses
import functools
import shutil
from collections.abc import Callable, Sequence
from typing import Any

import dask.threaded

from xgeb import workers
from xgeb.archive.formats import write_errors
from xgeb.archive.running import cluster
from xgeb.archive.running.checkpoint import BlockRecord, Checkpoint, perform
from xgeb.archive.running.passes import Pass
from xgeb.archive.running.progress import Progress
from xgeb.arrays import Region

Work = dict[Pass, list[Region]]  # in the order in which it is to be done


def pending(goals: list[Pass], checkpoint: Checkpoint) -> Work:
    """Return the unfinished blocks of these passes, after those that they need."""
    work: Work = {}
    for goal in goals:
        left = [r for r in goal.regions if not checkpoint.is_done(goal.block_name(r))]
        if left:
            work.update(pending(goal.needs, checkpoint))
            work[goal] = left
    return work


def cost(work: Work) -> int:
    return sum(step.cost(region) for step, regions in work.items() for region in regions)


@dataclasses.dataclass(frozen=True)
class Runner:
    """Does work, and adds each block to the checkpoint and the progress bar as it ends."""

    checkpoint: Checkpoint
    progress: Progress
    client: Any = None

    def run(self, work: Work) -> None:
        """Do the work, and remove each pass's scratch once its last reader has finished."""
        last_reader = {need: step for step in work for need in step.needs}
        for step, regions in work.items():
            self.progress.describe(step.label)
            for folder in step.folders:
                with write_errors.writing("scratch files", folder):
                    folder.mkdir(parents=True, exist_ok=True)
            self._run_pass(step, regions)
            for need in step.needs:
                if last_reader[need] is step:
                    for folder in need.folders:
                        shutil.rmtree(folder, ignore_errors=True)

    def _run_pass(self, step: Pass, regions: list[Region]) -> None:
        def on_done(k: int, block: BlockRecord) -> None:
            self.checkpoint.add(step.block_name(regions[k]), block)
            self.progress.advance(step.cost(regions[k]))

        durable = self.checkpoint.path is not None
        tasks = [functools.partial(perform, step.task(region), durable) for region in regions]
        if self.client is None or step.is_local:
            _run_on_threads(tasks, on_done, step.workers)
        else:
            cluster.run(self.client, tasks, on_done, step.label)


def _run_on_threads(
    tasks: Sequence[Callable[[], BlockRecord]],
    on_done: Callable[[int, BlockRecord], None],
    threads: int,
) -> None:
    """No thread outlives the call, even after an interrupt."""

    def run(k: int) -> None:
        on_done(k, tasks[k]())

    graph: dict[Any, Any] = {
        f"block-{k:09}": (functools.partial(run, k),) for k in range(len(tasks))
    }
    with workers.own_threads(threads) as pool:
        dask.threaded.get(graph, list(graph), pool=pool)
