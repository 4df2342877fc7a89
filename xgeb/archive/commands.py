"""`xgeb.denoise_files`."""

import contextlib
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Unpack

from xgeb import plotting
from xgeb.archive import pictures, report
from xgeb.archive.formats.inputs import PathLike, expand, open_file
from xgeb.archive.joining.ordering import Repeats
from xgeb.archive.planning.budget import budget_for
from xgeb.archive.planning.known_noise import FileSigma
from xgeb.archive.planning.preparing import Request, prepare
from xgeb.archive.planning.storage import Storage
from xgeb.archive.running import cluster, identity, safety, signals
from xgeb.archive.running.claim import claim
from xgeb.archive.running.progress import Progress
from xgeb.archive.running.starting import Start
from xgeb.archive.running.writing import Job
from xgeb.options import SettingsOptions, shows_options
from xgeb.settings import resolve

Names = str | Iterable[str] | None


@shows_options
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
    resume: bool = False,
    isel: Mapping[str, slice] | None = None,
    compress: str | None = None,
    chunks: Mapping[str, int] | None = None,
    **options: Unpack[SettingsOptions],
) -> Path:
    """Denoise NetCDF files or a Zarr store of any size, and return the output's path.

    The output is the input with its measured variables denoised. It appears whole or not at all.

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
    resume
        Keep finished work if the job is stopped, and go on from what an earlier try kept.
    isel
        Use only these ranges of indexes, such as {"lat": slice(0, 10)}.
    compress
        "zlib", "zstd" or "none", with a level if wanted, as in "zlib:4". By default, the input's.
    chunks
        The results' chunk size along these dimensions; -1 is all. By default, whole series.
    **options

    Returns
    -------
    pathlib.Path
        The output.
    """
    started = time.perf_counter()
    budget = budget_for(memory, workers)
    request = _request(dim, variables, sigma, repeats, stderr, isel, compress, chunks, **options)
    names = expand(inputs)
    target = Path(output).expanduser()
    picture = None if plot is None else Path(plot).expanduser()
    folder = _check_paths(names, target, picture, scratch, overwrite)
    final = target.resolve()
    if plot_at and picture is None:
        raise ValueError("plot_at= picks the series for a picture. Name its file with plot=.")
    with contextlib.ExitStack() as stack:
        stack.enter_context(signals.as_interrupts(then_die=True))
        stack.enter_context(claim(final))
        progress = stack.enter_context(Progress(quiet))
        if (client := stack.enter_context(cluster.connect(scheduler))) is not None:
            budget = cluster.fit_budget(budget, client, progress)
        with identity.unchanged(names) as stamps:
            start = Start(stamps, request, target, resume, progress)
            plan = start.plan(budget)
            place = stack.enter_context(start.workplace(plan, folder, client is not None))
            progress.say(*report.choice(plan))
            finished = {final: place.output}
            if picture is not None:
                beside = stack.enter_context(safety.temporary_folder(picture.resolve().parent))
                drawn = finished[picture.resolve()] = beside / picture.name
                last_touch = pictures.start(plan, drawn, dict(plot_at or {}), options)
            job = Job(plan, place, client, progress)
            counts = job.write_zarr() if safety.is_zarr(target) else job.write_netcdf()
            if picture is not None:
                last_touch(place.output)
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
    request = _request(**options)
    budget = budget_for(memory, workers)
    files = [open_file(name) for name in expand(inputs)]
    report.show(report.inspection(prepare(files, request, budget)))


def _request(
    dim: str | None,
    variables: Names,
    sigma: FileSigma,
    repeats: Repeats | None,
    stderr: bool,
    isel: Mapping[str, slice] | None,
    compress: str | None,
    chunks: Mapping[str, int] | None,
    **options: Unpack[SettingsOptions],
) -> Request:
    if not isinstance(variables, str) and isinstance(variables, Iterable):
        variables = sorted(variables) if isinstance(variables, set) else list(variables)
    settings = resolve(**options)
    storage = Storage.of(compress, chunks)
    return Request(settings, dim, variables, sigma, repeats, stderr, isel or {}, storage)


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
