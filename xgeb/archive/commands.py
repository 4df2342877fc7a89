"""`xgeb.denoise_files` and the command `inspect`: the steps of a job on files, in order."""

import contextlib
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Unpack

from xgeb import plotting
from xgeb.archive import pictures, report, terminal
from xgeb.archive.formats import write_errors
from xgeb.archive.formats.inputs import PathLike, expand, open_file
from xgeb.archive.joining.ordering import Repeats
from xgeb.archive.planning.budget import budget_for
from xgeb.archive.planning.file_sigma import FileSigma
from xgeb.archive.planning.planner import Request, make_plan
from xgeb.archive.planning.storage import Storage
from xgeb.archive.running import cluster, fingerprint, safety
from xgeb.archive.running.lock import lock_output
from xgeb.archive.running.progress import Progress
from xgeb.archive.running.resume import Attempt
from xgeb.archive.running.workdir import temporary_folder
from xgeb.archive.running.writing import OutputWriter
from xgeb.options import SettingsOptions, Where, shows_options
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
    where: Where = None,
    by: str | None = None,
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

    The output is a copy of the input, with the measured variables denoised. The output appears
    only once it is complete.

    Parameters
    ----------
    inputs : path or sequence of paths
        Files, stores or patterns such as "tas_*.nc". Several files are joined along time.
    output : path
        Where to write. The suffix chooses the format: .nc or .zarr.
    memory : int or str, optional
        The limit for this process, in bytes or as "2GiB". By default, half of what is available.
    dim : str, optional
        The dimension to denoise along. The default is the only dimension, or else time.
    variables : str or sequence of str, optional
        The variables to denoise. By default, the measured variables.
    sigma : float, DataArray or str, optional
        The noise's standard deviation, if you know it, or the name of a variable that holds it.
    where : DataArray, str, sequence of str or True, optional
        The samples to trust: booleans, or conditions such as "quality_level >= 4". By default the
        files' own quality flags decide, and True trusts every sample.
    by : str, optional
        For a flat table of several series, the variable that says which series each row belongs to.
    stderr : bool, default False
        Also write the standard error of each result, as `NAME_stderr`.
    repeats : {"first", "last"}, optional
        Which step to keep where several have the same time.
    workers : int, optional
        The number of threads on this machine. By default, one for each core.
    scratch : path, optional
        A folder for temporary data. By default, the folder of the output.
    scheduler : str, optional
        The address of a dask.distributed scheduler. By default an active client is used, if any.
    overwrite : bool, default False
        Replace an earlier output.
    quiet : bool, default False
        Print no progress and no summary.
    plot : path, optional
        Also draw the first variable, as PNG, PDF or SVG: one series, or with `across` one map.
    plot_at : dict, optional
        The indexes of the series or the map to draw, such as {"lat": 3}. By default, a typical
        series or the middle step.
    resume : bool, default False
        Keep finished work if the job is stopped, and continue from what an earlier try kept.
    isel : dict, optional
        Use only these ranges of indexes, such as {"lat": slice(0, 10)}.
    compress : str, optional
        "zlib", "zstd" or "none". Add a level as in "zlib:4". By default, the input's compression.
    chunks : dict, optional
        The chunk sizes of the results, such as {"time": 365}; -1 is a whole dimension. By default,
        a chunk holds whole series.
    **options

    Returns
    -------
    pathlib.Path
        The path of the output.
    """
    started = time.perf_counter()
    budget = budget_for(memory, workers)
    request = _request(
        dim, variables, sigma, where, by, repeats, stderr, isel, compress, chunks, **options
    )
    names = expand(inputs)
    target = Path(output).expanduser()
    picture = None if plot is None else Path(plot).expanduser()
    _check_paths(names, target, picture, overwrite)
    scratch_folder = _scratch_folder(names, target, scratch)
    if plot_at and picture is None:
        raise ValueError("plot_at= picks the series for a picture. Name its file with plot=.")

    with contextlib.ExitStack() as stack:
        stack.enter_context(terminal.signals_as_interrupts(then_die=True))
        final = target.resolve()
        stack.enter_context(lock_output(final))
        progress = stack.enter_context(Progress(quiet))
        client = stack.enter_context(cluster.connect(scheduler))
        if client is not None:
            budget = cluster.fit_budget(budget, client, progress)

        with fingerprint.unchanged(names) as digests:
            attempt = Attempt(digests, request, target, resume, progress)
            plan = attempt.plan(budget)
            workdir = stack.enter_context(attempt.workdir(plan, scratch_folder, client is not None))
            progress.say(*report.choice(plan))
            if picture is not None:
                beside = temporary_folder(picture.resolve().parent, "the picture")
                draft = stack.enter_context(beside) / picture.name
                finish_picture = pictures.start(plan, draft, dict(plot_at or {}), options)
            writer = OutputWriter(plan, workdir, client, progress)
            tallies = writer.write_zarr() if safety.is_zarr(target) else writer.write_netcdf()
            if picture is not None:
                finish_picture(workdir.output)

        safety.check_target(target, overwrite)  # it may have appeared meanwhile
        with write_errors.writing("the output", final.parent):
            safety.publish(workdir.output, final)
        if picture is not None:
            with write_errors.writing("the picture", draft.parent):
                safety.publish(draft, picture.resolve())
    if not quiet:
        terminal.show(report.summary(plan, tallies, str(target), time.perf_counter() - started))
    return target


def inspect_files(
    inputs: Iterable[PathLike], *, memory: str | None, workers: int | None, **options: Any
) -> None:
    """Print what `denoise_files` would do with the same arguments."""
    request = _request(**options)
    budget = budget_for(memory, workers)
    files = [open_file(name) for name in expand(inputs)]
    plan = make_plan(files, request, budget)
    terminal.show(report.choice(plan))
    terminal.show(report.inspection(plan))


def _request(
    dim: str | None,
    variables: Names,
    sigma: FileSigma,
    where: Where,
    by: str | None,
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
    return Request(settings, dim, variables, sigma, where, by, repeats, stderr, isel or {}, storage)


def _check_paths(names: list[str], target: Path, picture: Path | None, overwrite: bool) -> None:
    """Refuse paths that cannot be written, or that could harm anything."""
    safety.check_apart(target, names, "output")
    safety.check_suffix(target)
    safety.check_target(target, overwrite)
    if picture is not None:
        plotting.require_matplotlib()
        if picture.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(
                f"Cannot tell the format of {picture}. End its name in .png, .pdf or .svg."
            )
        safety.check_apart(picture, [*names, str(target)], "picture")
        safety.check_target(picture, overwrite)


def _scratch_folder(names: list[str], target: Path, scratch: PathLike | None) -> Path:
    if scratch is None:
        return target.resolve().parent
    folder = Path(scratch).expanduser()
    if not folder.is_dir():
        raise FileNotFoundError(f"The scratch folder {folder} does not exist. Create it first.")
    safety.check_apart(folder, names, "scratch")
    return folder.resolve()
