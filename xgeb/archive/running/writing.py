"""The whole output: which passes fill it, and by which way their blocks reach it."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from xgeb.archive.formats import hdf5, netcdf, write_errors
from xgeb.archive.formats.data_model import Key, Variable, Writable
from xgeb.archive.planning.plan import ArchivePlan
from xgeb.archive.running import passes, runner
from xgeb.archive.running.checkpoint import Checkpoint, Written
from xgeb.archive.running.passes import Pass
from xgeb.archive.running.progress import Progress
from xgeb.archive.running.runner import Runner
from xgeb.archive.running.scratch import EncodedChunks
from xgeb.archive.running.tally import Tally
from xgeb.archive.running.workdir import Workdir, temporary_folder
from xgeb.arrays import Region

SMALLEST_COPY = 1 << 20  # bytes; the NetCDF library itself writes smaller variables
DELIVERY_THREADS = 2  # the file takes one writer at a time, so one more can only read ahead

Tallies = dict[Key, Tally]


@dataclasses.dataclass
class OutputWriter:
    """Carries a plan out, into the output of a working directory."""

    plan: ArchivePlan
    workdir: Workdir
    client: Any
    progress: Progress

    def write_zarr(self) -> Tallies:
        writer = self._define_zarr()
        tallies, _ = self._write(dict.fromkeys([*self.plan.copies, *self._results()], writer))
        self._define_zarr().close()  # again, since the checkpoint does not cover the definitions
        return tallies

    def _define_zarr(self) -> Any:
        """Define the store beside its place and move that in, which keeps the chunks there."""
        from xgeb.archive.formats import zarr_store  # Zarr is slow to import

        version = self.plan.joined.first.zarr_format or 2
        path = self.workdir.output
        with (
            temporary_folder(path.parent, "the output") as folder,
            write_errors.writing("the output", folder),
        ):
            writer = zarr_store.Writer.create(folder / "empty", self.plan.tree, version)
            _move_files(writer.path, path)
        return dataclasses.replace(writer, path=path)

    def write_netcdf(self) -> Tallies:
        keys = self._define_netcdf()
        writer = hdf5.Writer(self.workdir.output, keys)
        try:
            if self.client is None and self.workdir.checkpoint is None:
                tallies, _ = self._write(dict.fromkeys(keys, writer))
            else:
                tallies = self._write_through_encoded_chunks(writer)
        except BaseException:
            with contextlib.suppress(OSError):
                writer.close()
            raise
        writer.close()
        return tallies

    def _variable(self, key: Key) -> Variable:
        path, name = key
        return self.plan.tree[path].variables[name]

    def _results(self) -> list[Key]:
        return [key for planned in self.plan.denoised.values() for key in planned.results]

    def _define_netcdf(self) -> list[Key]:
        """Define the file, and write what only the NetCDF library can. Return the rest."""
        writer = netcdf.Writer(self.workdir.output, self.plan.tree)
        rest = [key for key in self.plan.copies if _is_bulk(self._variable(key))] + self._results()
        try:
            small_copies = [
                passes.copying(key, planned, writer, self.plan.budget)
                for key, planned in self.plan.copies.items()
                if key not in rest
            ]
            self._run_here(small_copies)
            for key in rest:
                writer.extend(key, self._variable(key).shape)
        except BaseException:
            writer.abandon()
            raise
        writer.close()
        return rest

    def _run_here(self, steps: list[Pass]) -> None:
        """Run passes that write into the NetCDF file, which each attempt makes anew."""
        Runner(Checkpoint(None), self.progress).run({step: step.regions for step in steps})

    def _write_through_encoded_chunks(self, writer: hdf5.Writer) -> Tallies:
        """Leave each block's compressed chunks in a file, and then put them all in the output."""
        purpose: write_errors.Purpose = "the output" if self.workdir.checkpoint else "scratch files"
        stores = {
            key: EncodedChunks(self.workdir.results / f"chunks{k}", pipeline, purpose)
            for k, (key, pipeline) in enumerate(writer.pipelines.items())
        }
        for store in stores.values():
            with write_errors.writing(purpose, self.workdir.results):
                store.path.mkdir(exist_ok=True)
        values = sum(math.prod(self._variable(key).shape) for key in stores)
        tallies, last = self._write(stores, later_cost=passes.MOVING_NS * values)
        deliveries = [
            Pass(
                name=str(key),
                label=f"{key[1]}: writing",
                regions=last[key].regions,
                task=passes.task_maker(_deliver, store, writer, key),
                workers=min(self.plan.budget.workers, DELIVERY_THREADS),
                ns_per_value=passes.MOVING_NS,
            )
            for key, store in stores.items()
        ]
        self._run_here(deliveries)
        return tallies

    def _write(
        self, targets: Mapping[Key, Writable], later_cost: int = 0
    ) -> tuple[Tallies, dict[Key, Pass]]:
        """Write these variables, and return the tallies and the pass that wrote each variable."""
        last = {
            key: passes.copying(key, planned, targets[key], self.plan.budget)
            for key, planned in self.plan.copies.items()
            if key in targets
        }
        counting = {}
        for k, (key, planned) in enumerate(self.plan.denoised.items()):
            own_targets = {result: targets[result] for result in planned.results}
            folder = self.workdir.scratch / f"variable{k}"
            denoising = passes.DenoisingPasses(planned, own_targets, folder)
            counting[key] = denoising.counting
            for result in planned.results:
                last[result] = denoising.last
        goals = list(dict.fromkeys(last.values()))  # a result and its standard error share one
        checkpoint = self._run(goals, later_cost)
        return {key: _total(step, checkpoint) for key, step in counting.items()}, last

    def _run(self, goals: list[Pass], later_cost: int) -> Checkpoint:
        """Do what earlier attempts have left undone. `later_cost` is for the progress bar."""
        checkpoint = Checkpoint(self.workdir.checkpoint)
        work = runner.pending(goals, checkpoint)
        whole = runner.cost(runner.pending(goals, Checkpoint(None)))
        left = runner.cost(work)
        if left < whole:
            self.progress.say(f"Resuming: {int(100 - 100 * left / whole)}% of the work is done.")
        self.progress.expect(left + later_cost, whole - left)
        Runner(checkpoint, self.progress, self.client).run(work)
        checkpoint.check_files(goal.block_name(r) for goal in goals for r in goal.regions)
        return checkpoint


def _move_files(source: Path, target: Path) -> None:
    for file in [path for path in source.rglob("*") if path.is_file()]:
        place = target / file.relative_to(source)
        place.parent.mkdir(parents=True, exist_ok=True)
        file.replace(place)


def _is_bulk(variable: Variable) -> bool:
    is_number = variable.dtype.kind in "fiu" and variable.user_type is None
    return is_number and math.prod(variable.shape) * variable.dtype.itemsize >= SMALLEST_COPY


def _deliver(store: EncodedChunks, writer: hdf5.Writer, key: Key, region: Region) -> Written:
    store.deliver(writer, key, region)
    return Written([])


def _total(step: Pass, checkpoint: Checkpoint) -> Tally:
    tallies = (checkpoint.blocks[step.block_name(region)].tally for region in step.regions)
    return sum(tallies, Tally())
