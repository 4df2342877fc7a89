"""The whole output: which passes fill it, and by which way their blocks reach it."""

import contextlib
import dataclasses
import functools
import math
import shutil
from typing import Any

import numpy as np

from xgeb.archive.formats import hdf5, netcdf
from xgeb.archive.formats.data_model import Key, Variable, Writable
from xgeb.archive.planning.plan import ArchivePlan
from xgeb.archive.running import passes, runner, safety
from xgeb.archive.running.finishing import no_counts
from xgeb.archive.running.ledger import Ledger, Outcome
from xgeb.archive.running.passes import Pass
from xgeb.archive.running.progress import Progress
from xgeb.archive.running.runner import Runner
from xgeb.archive.running.scratch import Parcels
from xgeb.archive.running.workplace import Workplace
from xgeb.arrays import Array, Region

SMALLEST_COPY = 1 << 20  # bytes; the NetCDF library itself writes smaller variables

Counts = dict[Key, Array]


@dataclasses.dataclass
class Job:
    plan: ArchivePlan
    place: Workplace
    client: Any
    progress: Progress

    def write_zarr(self) -> Counts:
        writer = self._define_zarr()
        counts, _ = self._fill(dict.fromkeys([*self.plan.copies, *self._results()], writer), 0)
        self._define_zarr().close()  # again, since no receipt covers the definitions
        return counts

    def _define_zarr(self) -> Any:
        """Define the store beside its place and copy that in, which keeps the chunks there."""
        from xgeb.archive.formats import zarr_store  # Zarr is slow to import

        version = self.plan.record.first.zarr_format or 2
        path = self.place.output
        with safety.temporary_folder(path.parent) as folder:
            writer = zarr_store.Writer.create(folder / "empty", self.plan.tree, version)
            shutil.copytree(writer.path, path, dirs_exist_ok=True)
        return dataclasses.replace(writer, path=path)

    def write_netcdf(self) -> Counts:
        keys = self._define_netcdf()
        writer = hdf5.Writer(self.place.output, keys)
        try:
            if self.client is None and self.place.ledger is None:
                counts, _ = self._fill(dict.fromkeys(keys, writer), 0)
            else:
                counts = self._fill_by_parcels(writer)
        except BaseException:
            with contextlib.suppress(OSError):
                writer.close()
            raise
        writer.close()
        return counts

    def _variable(self, key: Key) -> Variable:
        return self.plan.tree[key[0]].variables[key[1]]

    def _results(self) -> list[Key]:
        return [key for planned in self.plan.denoised.values() for key in planned.results]

    def _define_netcdf(self) -> list[Key]:
        """Define the file, and write what only the NetCDF library can. Return the rest."""
        writer = netcdf.Writer(self.place.output, self.plan.tree)
        rest = [key for key in self.plan.copies if _is_bulk(self._variable(key))] + self._results()
        try:
            others = {key: job for key, job in self.plan.copies.items() if key not in rest}
            self._run_here(
                [passes.copying(key, job, writer, self.plan.budget) for key, job in others.items()]
            )
            for key in rest:
                writer.extend(key, self._variable(key).shape)
        except BaseException:
            writer.abandon()
            raise
        writer.close()
        return rest

    def _run_here(self, steps: list[Pass]) -> None:
        """Run passes that write into the NetCDF file, which each try makes anew."""
        Runner(Ledger(None), self.progress).run({step: step.regions for step in steps})

    def _fill_by_parcels(self, writer: hdf5.Writer) -> Counts:
        parcels = {
            key: Parcels(self.place.results / f"parcels{k}", pipeline)
            for k, (key, pipeline) in enumerate(writer.pipelines.items())
        }
        for store in parcels.values():
            store.path.mkdir(exist_ok=True)
        values = sum(math.prod(self._variable(key).shape) for key in parcels)
        counts, regions = self._fill(dict(parcels), passes.MOVING * values)
        steps = []
        for key, store in parcels.items():
            task = functools.partial(_delivery, store, writer, key)
            label = f"{key[1]}: writing"
            workers = self.plan.budget.workers
            steps.append(Pass(str(key), label, regions[key], task, min(workers, 2), passes.MOVING))
        self._run_here(steps)
        return counts

    def _fill(self, targets: dict[Key, Writable], after: int) -> tuple[Counts, dict[Key, Any]]:
        """Write these variables, and return the counts and the blocks that each is written in.

        `after` is the cost of what the job does next.
        """
        copies = {key: job for key, job in self.plan.copies.items() if key in targets}
        last = {
            key: passes.copying(key, job, targets[key], self.plan.budget)
            for key, job in copies.items()
        }
        counted = {}
        for k, (key, planned) in enumerate(self.plan.denoised.items()):
            own = {result: targets[result] for result in planned.results}
            denoising = passes.Denoising(planned, own, self.place.scratch / f"variable{k}")
            counted[key] = denoising.counted
            last |= dict.fromkeys(own, denoising.last)
        ledger = self._run(list(dict.fromkeys(last.values())), after)
        counts = {key: _total(step, ledger) for key, step in counted.items()}
        return counts, {key: step.regions for key, step in last.items()}

    def _run(self, goals: list[Pass], after: int) -> Ledger:
        ledger = Ledger(self.place.ledger)
        engine = Runner(ledger, self.progress, self.client)
        work = engine.pending(goals)
        whole = runner.cost(Runner(Ledger(None), self.progress).pending(goals))
        left = runner.cost(work)
        if left < whole:
            self.progress.say(f"Resuming: {int(100 - 100 * left / whole)}% of the work is done.")
        self.progress.expect(left + after, whole - left)
        engine.run(work)
        ledger.check(goal.entry(region) for goal in goals for region in goal.regions)
        return ledger


def _is_bulk(variable: Variable) -> bool:
    is_number = variable.dtype.kind in "fiu" and variable.user_type is None
    return is_number and math.prod(variable.shape) * variable.dtype.itemsize >= SMALLEST_COPY


def _delivery(store: Parcels, writer: hdf5.Writer, key: Key, region: Region) -> Any:
    def deliver() -> Outcome:
        store.deliver(writer, key, region)
        return [], None

    return deliver


def _total(step: Pass, ledger: Ledger) -> Array:
    each = (np.array(ledger.receipts[step.entry(region)].counts) for region in step.regions)
    return sum(each, no_counts())
