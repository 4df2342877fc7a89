"""`xgeb.denoise_files`."""

import contextlib
import math
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Unpack

from xgeb import plotting
from xgeb.archive import pictures, report
from xgeb.archive.formats import netcdf, zarr_store
from xgeb.archive.formats.inputs import PathLike, expand
from xgeb.archive.formats.model import Key
from xgeb.archive.joining.ordering import Repeats
from xgeb.archive.planning.budget import budget_for
from xgeb.archive.planning.known_noise import FileSigma
from xgeb.archive.planning.plan import ArchivePlan, Names, prepare
from xgeb.archive.running import cluster, local, safety
from xgeb.archive.running.progress import Progress
from xgeb.arrays import Array
from xgeb.labelled.checking import SettingsOptions, settings_from


def denoise_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    memory: int | str | None = None,
    dim: str | None = None,
    variables: Names = None,
    sigma: FileSigma = None,
    stderr: bool = False,
    repeats: Repeats | None = None,
    workers: int | None = None,
    scratch: PathLike | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    plot: PathLike | None = None,
    plot_at: Mapping[str, int] | None = None,
    **options: Unpack[SettingsOptions],
) -> Path:
    """Denoise NetCDF files or a Zarr store of any size, and return the output's path.

    The output is the input with its measured variables denoised. It appears whole or not at all.
    Beside those below, it takes the options of `xgeb.denoise`.

    Parameters
    ----------
    inputs
        Paths or patterns. Several files are joined along time.
    output
        A path that ends in .nc or .zarr.
    memory
        The limit for this process, in bytes or as "2GiB": by default half of what is available.
    sigma
        As for `xgeb.denoise`, or the name of a variable that holds it.
    stderr
        Also write each result's standard error, as <name>_stderr.
    repeats
        Of the steps that have the same time, keep the "first" or the "last".
    workers
        Threads on this machine: by default, one for each core.
    scratch
        A folder for temporary data: by default, that of the output.
    scheduler
        The address of a dask.distributed scheduler. Without one, an active client is used.
    overwrite
        Replace an earlier output.
    quiet
        Print nothing.
    plot, plot_at
        Also draw a series of the first variable to this file: the one at these indexes, or else a
        typical one. With `across`, draw a map: by default of the middle step.
    """
    started, settings, budget = (
        time.perf_counter(),
        settings_from(options),
        budget_for(memory, workers),
    )
    names, target = expand(inputs), Path(output).expanduser()
    picture = None if plot is None else Path(plot).expanduser()
    folder = _check_paths(names, target, picture, scratch, overwrite)
    if plot_at and picture is None:
        raise ValueError("plot_at= picks the series for a picture. Name its file with plot=.")
    with cluster.connect(scheduler) as client, contextlib.ExitStack() as stack:
        plan = prepare(
            names,
            settings=settings,
            dim=dim,
            variables=variables,
            sigma=sigma,
            repeats=repeats,
            stderr=stderr,
            budget=budget if client is None else cluster.fit_budget(budget, client),
        )
        as_zarr, final = safety.is_zarr(target), target.resolve()
        needs = _scratch_bytes(plan, client, as_zarr)
        safety.check_space(
            [("the output", final.parent, plan.output_bytes()), ("scratch", folder, needs)]
        )
        if not quiet:
            report.show(report.choice(plan))
        finished = {final: stack.enter_context(safety.temporary_folder(final.parent)) / "output"}
        if picture is not None:
            drawn = (
                stack.enter_context(safety.temporary_folder(picture.resolve().parent))
                / picture.name
            )
            last_touch = pictures.start(plan, drawn, dict(plot_at or {}), options)
            finished[picture.resolve()] = drawn
        with safety.temporary_folder(folder) as staging, Progress(quiet) as progress:
            counts = _write(plan, finished[final], as_zarr, client, staging / "passes", progress)
        if picture is not None:
            last_touch(finished[final])
        safety.check_target(target, overwrite)  # it may have appeared meanwhile
        for path, temporary in finished.items():
            safety.publish(temporary, path)
    if not quiet:
        report.show(report.summary(plan, counts, str(target), time.perf_counter() - started))
    return target


def inspect_files(
    inputs: Iterable[PathLike], *, memory: str | None, workers: int | None, **options: Any
) -> None:
    """Print what `denoise_files` would do with the same arguments."""
    settings = {
        name: options.pop(name) for name in ("dim", "variables", "sigma", "repeats", "stderr")
    }
    plan = prepare(
        expand(inputs),
        settings=settings_from(options),
        budget=budget_for(memory, workers),
        **settings,
    )
    report.show(report.inspection(plan))


def _check_paths(
    names: list[str], target: Path, picture: Path | None, scratch: PathLike | None, overwrite: bool
) -> Path:
    """Refuse paths that could harm anything, and return the scratch folder."""
    safety.check_apart(target, names, "output")
    safety.is_zarr(target)
    safety.check_target(target, overwrite)
    if picture is not None:
        plotting.require_matplotlib()
        if picture.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(
                f"Cannot tell the format of {picture}. End its name in .png, .pdf or .svg."
            )
        safety.check_apart(picture, [*names, str(target)], "picture")
        safety.check_target(picture, overwrite)
    if scratch is None:
        return target.resolve().parent
    folder = Path(scratch).expanduser()
    if not folder.is_dir():
        raise FileNotFoundError(f"The scratch folder {folder} does not exist. Create it first.")
    safety.check_apart(folder, names, "scratch")
    return folder.resolve()


def _scratch_bytes(plan: ArchivePlan, client: Any, as_zarr: bool) -> int:
    items = plan.denoised.values()
    if client is None:
        return max(item.scratch_bytes for item in items)
    results = (
        math.prod(i.source.shape)
        * i.source.dtype.itemsize
        * (1 + ("stderr" in i.checked.job.fields))
        for i in items
    )
    return 0 if as_zarr else max(results)


def _write(
    plan: ArchivePlan, path: Path, as_zarr: bool, client: Any, staging: Path, progress: Progress
) -> dict[Key, Array]:
    version = plan.record.first.zarr_format or 2
    writer = (
        zarr_store.Writer.create(path, plan.tree, version)
        if as_zarr
        else netcdf.Writer(path, plan.tree)
    )
    try:
        for key, copy in plan.copies.items():
            local.copy(key, copy, writer, progress)
        counts = {
            key: local.denoise(item, writer, staging, progress)
            if client is None
            else cluster.denoise(client, plan, item, writer, staging, progress)
            for key, item in plan.denoised.items()
        }
    except BaseException:
        writer.abandon()
        raise
    writer.close()
    return counts
