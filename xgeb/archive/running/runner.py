"""Runs what is left of the passes, with Dask: on this machine's threads, or on a cluster."""

import dataclasses
import functools
import shutil
from collections.abc import Callable
from typing import Any

import dask.threaded

from xgeb import workers
from xgeb.archive.running import cluster
from xgeb.archive.running.ledger import Ledger, Receipt, perform
from xgeb.archive.running.passes import Pass
from xgeb.archive.running.progress import Progress
from xgeb.arrays import Region

Work = dict[Pass, list[Region]]  # in the order in which it is to be done


@dataclasses.dataclass(frozen=True)
class Runner:
    ledger: Ledger
    progress: Progress
    client: Any = None

    def pending(self, goals: list[Pass]) -> Work:
        """Return the unfinished blocks of these passes, after those that they need."""
        work: Work = {}
        for goal in goals:
            if left := [r for r in goal.regions if not self.ledger.is_done(goal.entry(r))]:
                work |= self.pending(goal.needs) | {goal: left}
        return work

    def run(self, work: Work) -> None:
        """Do the work, and remove each pass's scratch once its last reader has finished."""
        last_reader = {need: step for step in work for need in step.needs}
        for step, regions in work.items():
            self.progress.describe(step.label)
            for folder in step.folders:
                folder.mkdir(parents=True, exist_ok=True)
            self._run(step, regions)
            for need in step.needs:
                for folder in need.folders if last_reader[need] is step else ():
                    shutil.rmtree(folder, ignore_errors=True)

    def _run(self, step: Pass, regions: list[Region]) -> None:
        def note(k: int, receipt: Receipt) -> None:
            self.ledger.add(step.entry(regions[k]), receipt)
            self.progress.advance(step.cost(regions[k]))

        durable = self.ledger.path is not None
        tasks = [functools.partial(perform, step.task(region), durable) for region in regions]
        if self.client is None or step.is_local:
            _on_threads(tasks, note, step.workers)
        else:
            cluster.run(self.client, tasks, note, step.label)


def cost(work: Work) -> int:
    return sum(step.cost(region) for step, regions in work.items() for region in regions)


def _on_threads(tasks: list[Any], note: Callable[[int, Receipt], None], count: int) -> None:
    """No thread outlives the call, even after an interrupt."""

    def noted(k: int) -> None:
        note(k, tasks[k]())

    graph: dict[Any, Any] = {
        f"block-{k:09}": (functools.partial(noted, k),) for k in range(len(tasks))
    }
    with workers.own_threads(count) as pool:
        dask.threaded.get(graph, list(graph), pool=pool)
