"""The terminal: `xgeb denoise` and `xgeb inspect`."""

import contextlib
import functools
import gc
import logging
import re
import sys
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from xgeb.version import VERSION

app = typer.Typer(
    help="Remove noise from NetCDF and Zarr data by empirical Bayes wavelet shrinkage.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _text(metavar: str, description: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=description, show_default=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"xgeb {VERSION}")
        raise typer.Exit


Version = Annotated[
    bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
]
Inputs = Annotated[list[str], typer.Argument(help="NetCDF files, Zarr stores or patterns.")]
Var = Annotated[
    list[str] | None,
    _text("NAME", "A variable to denoise; repeatable. Default: the measured ones."),
]
Dim = Annotated[str | None, _text("NAME", "The dimension to work along. Default: time.")]
Across = Annotated[
    list[str] | None, _text("DIM", "A dimension whose series help each other; repeatable.")
]
Method = Annotated[
    str, _text("NAME", "geb (default), zhang2005, zhang2005-irregular, sureshrink or universal.")
]
Wavelet = Annotated[
    list[str] | None, _text("NAME", "An orthogonal wavelet; repeat it to blend several.")
]
Levels = Annotated[int | None, _text("N", "How many detail levels to shrink.")]
Invariant = Annotated[
    bool | None,
    typer.Option("--invariant/--no-invariant", help="Stationary or decimated transform."),
]
Boundary = Annotated[str, _text("NAME", "reflect (default) or periodic.")]
Noise = Annotated[
    str | None, _text("NAME", "auto (default for geb), white, varying, red or counts.")
]
Despike = Annotated[
    bool, typer.Option("--despike", help="Also remove runs of up to three bad samples.")
]
Cycles = Annotated[
    bool | None,
    typer.Option("--cycles/--no-cycles", help="Fit steady cycles. Default: on for geb."),
]
Sigma = Annotated[
    str | None, _text("VALUE", "The known noise level: a number, or a variable's name.")
]
Bounds = Annotated[
    str | None, _text("LOW,HIGH", "Keep results in this range; '0,none' has no top.")
]
Period = Annotated[float | None, _text("TURN", "The full turn of a circular quantity.")]
Stderr = Annotated[
    bool, typer.Option("--stderr", help="Also write NAME_stderr, the standard error.")
]
Repeats = Annotated[str | None, _text("WHICH", "Of repeated time steps, keep the first or last.")]
Isel = Annotated[
    list[str] | None, _text("DIM=START:STOP", "Use only this range of indexes; repeatable.")
]
Compress = Annotated[
    str | None, _text("HOW", "zlib, zstd or none; zlib:4 sets a level. Default: the input's.")
]
Chunks = Annotated[
    list[str] | None, _text("DIM=SIZE", "The results' chunks; repeatable. Default: whole series.")
]
Memory = Annotated[str | None, _text("SIZE", "Such as 2GiB. Default: half of what is available.")]
Workers = Annotated[int | None, _text("N", "Threads on this machine. Default: one a core.")]


@app.callback()
def _root(version: Version = False) -> None:
    pass


@app.command()
def denoise(
    context: typer.Context,
    inputs: Inputs,
    output: Annotated[
        str, _text("PATH", "Where to write: a .nc file or a .zarr store.", "--output", "-o")
    ],
    var: Var = None,
    dim: Dim = None,
    across: Across = None,
    method: Method = "geb",
    wavelet: Wavelet = None,
    levels: Levels = None,
    invariant: Invariant = None,
    boundary: Boundary = "reflect",
    noise: Noise = None,
    despike: Despike = False,
    cycles: Cycles = None,
    sigma: Sigma = None,
    bounds: Bounds = None,
    period: Period = None,
    stderr: Stderr = False,
    repeats: Repeats = None,
    memory: Memory = None,
    workers: Workers = None,
    isel: Isel = None,
    compress: Compress = None,
    chunks: Chunks = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Keep finished work if stopped, and go on from it.")
    ] = False,
    scratch: Annotated[
        str | None, _text("FOLDER", "For temporary data. Default: the output's folder.")
    ] = None,
    scheduler: Annotated[
        str | None, _text("ADDRESS", "Run on this dask.distributed scheduler.")
    ] = None,
    plot: Annotated[
        str | None, _text("FILE", "Also draw the first variable: a series, or with --across a map.")
    ] = None,
    plot_at: Annotated[
        list[str] | None, _text("DIM=INDEX", "Which series or step to draw; repeatable.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier output.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Print errors only.")] = False,
    version: Version = False,
) -> None:
    """Write a copy of the input with its measured variables denoised."""
    with _one_line_errors():
        _commands().denoise_files(**_keywords(context.params))


@app.command()
def inspect(
    context: typer.Context,
    inputs: Inputs,
    var: Var = None,
    dim: Dim = None,
    across: Across = None,
    method: Method = "geb",
    wavelet: Wavelet = None,
    levels: Levels = None,
    invariant: Invariant = None,
    boundary: Boundary = "reflect",
    noise: Noise = None,
    despike: Despike = False,
    cycles: Cycles = None,
    sigma: Sigma = None,
    bounds: Bounds = None,
    period: Period = None,
    stderr: Stderr = False,
    repeats: Repeats = None,
    memory: Memory = None,
    workers: Workers = None,
    isel: Isel = None,
    compress: Compress = None,
    chunks: Chunks = None,
) -> None:
    """Show what denoise would choose, the gaps and noise levels, and its plan. Writes nothing."""
    with _one_line_errors():
        _commands().inspect_files(**_keywords(context.params))


@functools.cache
def _commands() -> Any:
    """Import the library. Its objects last, so the garbage collector need never look at them."""
    gc.disable()
    try:
        from xgeb.archive import commands
    finally:
        gc.freeze()
        gc.enable()
    return commands


def _keywords(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags as the library's keywords."""
    keywords = {name: value for name, value in flags.items() if name not in ("var", "version")}
    keywords["variables"] = list(flags["var"] or ()) or None
    keywords["wavelet"] = [w for given in flags["wavelet"] or () for w in given.split(",")] or None
    with contextlib.suppress(TypeError, ValueError):  # else it is None, or a variable's name
        keywords["sigma"] = float(flags["sigma"])
    if flags["bounds"] is not None:
        try:
            ends = [end.strip().lower() for end in flags["bounds"].split(",")]
            low, high = (None if end in ("", "none") else float(end) for end in ends)
        except ValueError:
            raise ValueError(
                f"--bounds {flags['bounds']} must be LOW,HIGH, such as 0,100 or 0,none."
            ) from None
        keywords["bounds"] = low, high
    for name, (pattern, form) in _BY_DIMENSION.items():
        if name in flags:
            keywords[name] = dict(_pair(name, given, pattern, form) for given in flags[name] or ())
    return keywords


_BY_DIMENSION = {
    "plot_at": (r"(\d+)", "DIM=INDEX, such as lat=3"),
    "chunks": (r"(-?\d+)", "DIM=SIZE, such as time=365"),
    "isel": (r"(-?\d+)?:(-?\d+)?", "DIM=START:STOP, such as lat=0:10"),
}


def _pair(name: str, given: str, pattern: str, form: str) -> tuple[str, Any]:
    """Return a dimension, and its number or its slice."""
    if (match := re.fullmatch(f"(.+)={pattern}", given)) is None:
        raise ValueError(f"--{name.replace('_', '-')} {given} must be {form}.")
    numbers = [None if text is None else int(text) for text in match.groups()[1:]]
    return match[1], slice(*numbers) if len(numbers) > 1 else numbers[0]


_KEYWORD = re.compile(
    r"\b(variables|dim|across|method|levels|boundary|noise|despike|cycles|sigma|period|stderr|repeats|memory|"
    r"workers|scratch|overwrite|resume|isel|compress|chunks|plot_at|plot)=(True|'[^']*'|[\w.+-]*\w|)"
)


def _as_flag(match: re.Match[str]) -> str:
    flag = "--var" if match[1] == "variables" else f"--{match[1].replace('_', '-')}"
    return flag if match[2] in ("", "True") else flag + " " + match[2].strip("'")


@contextlib.contextmanager
def _one_line_errors() -> Iterator[None]:
    from xgeb.archive.running.progress import plain

    try:
        yield
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        message = _KEYWORD.sub(_as_flag, (str(error) or repr(error)).replace("\n", " "))
        print(f"xgeb: error: {plain(message)}", file=sys.stderr)
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        print("xgeb: interrupted. The inputs and any earlier output are intact.", file=sys.stderr)
        raise typer.Exit(130) from None


def main() -> None:
    from xgeb.archive.running import signals

    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Dask would log a traceback of each fault that is then told in one line.
    logging.getLogger("distributed.client").addFilter(lambda record: not record.exc_info)
    with signals.as_interrupts(then_die=False):
        try:
            app(prog_name="xgeb")
        finally:
            gc.freeze()  # or the exit would spend half a second on a last collection
