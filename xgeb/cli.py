"""The command line: `xgeb denoise`, `xgeb inspect` and `xgeb compile`.

Each option is one `Flag`, from which the commands and their error messages are derived. The
library is imported only when a command runs, so that `--help` and `--version` are quick.
"""

import contextlib
import dataclasses
import functools
import gc
import logging
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from inspect import Parameter, Signature
from pathlib import Path
from typing import Any

import typer
import typer.core

from xgeb.archive import terminal
from xgeb.version import VERSION


@dataclasses.dataclass(frozen=True)
class Flag:
    """An option of the command line, and the keyword of `denoise_files` that it sets."""

    keyword: str
    help: str
    metavar: str | None = None  # None for a switch, which takes no value
    kind: Any = str  # list[str] if it is repeatable
    default: Any = None  # ... if it is required
    spellings: tuple[str, ...] = ()  # by default, the keyword with dashes
    parse: Callable[[Any], Any] | None = None  # from what was typed to the keyword's value

    @property
    def names(self) -> tuple[str, ...]:
        return self.spellings or ("--" + self.keyword.replace("_", "-"),)

    def parameter(self) -> Parameter:
        """Return the flag as Typer reads it from a signature."""
        option = typer.Option(
            self.default,
            *self.names,
            metavar=self.metavar,
            help=self.help,
            show_default=self.metavar is None,
        )
        return Parameter(self.keyword, Parameter.KEYWORD_ONLY, default=option, annotation=self.kind)


def _switch(keyword: str, help: str, *spellings: str) -> Flag:
    return Flag(keyword, help, kind=bool, default=False, spellings=spellings)


def _on_or_off(keyword: str, help: str) -> Flag:
    """Return a switch whose default is the method's own choice."""
    return Flag(keyword, help, kind=bool, spellings=(f"--{keyword}/--no-{keyword}",))


def _parse_list(given: list[str]) -> list[str]:
    return [name for names in given for name in names.split(",")]


def _parse_number_or_text(given: str) -> float | str:
    try:
        return float(given)
    except ValueError:
        return given


def _parse_bounds(given: str) -> tuple[float | None, float | None]:
    ends = [end.strip().lower() for end in given.split(",")]
    try:
        low, high = (None if end in ("", "none") else float(end) for end in ends)
    except ValueError:
        raise ValueError(f"--bounds {given} must be LOW,HIGH, such as 0,100 or 0,none.") from None
    return low, high


def _matches(given: list[str], flag: str, pattern: str, form: str) -> Iterator[tuple[Any, ...]]:
    """Yield the dimension of each DIM=..., and the groups that the pattern finds after it."""
    for text in given:
        match = re.fullmatch(f"(.+)={pattern}", text)
        if match is None:
            raise ValueError(f"{flag} {text} must be {form}.")
        yield match.groups()


def _parse_plot_at(given: list[str]) -> dict[str, int]:
    pairs = _matches(given, "--plot-at", r"(\d+)", "DIM=INDEX, such as lat=3")
    return {dim: int(index) for dim, index in pairs}


def _parse_chunks(given: list[str]) -> dict[str, int]:
    pairs = _matches(given, "--chunks", r"(-?\d+)", "DIM=SIZE, such as time=365")
    return {dim: int(size) for dim, size in pairs}


def _parse_isel(given: list[str]) -> dict[str, slice]:
    ranges = _matches(given, "--isel", r"(-?\d+)?:(-?\d+)?", "DIM=START:STOP, such as lat=0:10")
    return {
        dim: slice(int(start) if start else None, int(stop) if stop else None)
        for dim, start, stop in ranges
    }


OUTPUT = Flag(
    "output",
    "Where to write: a .nc file or a .zarr store.",
    "PATH",
    default=...,
    spellings=("--output", "-o"),
)

# These shape the plan, so `inspect` takes them too.
PLAN_FLAGS = (
    Flag(
        "variables",
        "A variable to denoise; repeatable. Default: the measured ones.",
        "NAME",
        list[str],
        spellings=("--var",),
    ),
    Flag("dim", "The dimension to work along. Default: time.", "NAME"),
    Flag(
        "across",
        "Dimensions whose series help each other, such as lat,lon.",
        "DIM",
        list[str],
        parse=_parse_list,
    ),
    Flag(
        "where",
        "The samples to trust, such as 'quality_level >= 4' or 'PSAL_QC in 1,2'; repeatable. "
        "Default: follow the quality flags. 'all' trusts all.",
        "CONDITION",
        list[str],
    ),
    Flag("by", "The variable that says which series a row of a table belongs to.", "NAME"),
    Flag(
        "method",
        "geb (default), zhang2005, zhang2005-irregular, sureshrink or universal.",
        "NAME",
        default="geb",
    ),
    Flag(
        "wavelet",
        "An orthogonal wavelet; repeat it to blend several.",
        "NAME",
        list[str],
        parse=_parse_list,
    ),
    Flag("levels", "How many detail levels to shrink.", "N", int),
    _on_or_off("invariant", "Stationary or decimated transform. Default: on for geb."),
    Flag("boundary", "reflect (default) or periodic.", "NAME", default="reflect"),
    Flag(
        "noise",
        "auto (default for geb): a white floor, which keeps weather. white or varying: "
        "all of the quickest variation. red: correlated noise. counts: Poisson noise.",
        "NAME",
    ),
    _switch("despike", "Also remove runs of up to three bad samples."),
    _switch("fill", "Also estimate gaps and untrusted samples, and mark them in NAME_filled."),
    Flag(
        "max_gap",
        "The longest gap to fill: a duration such as 3h or 5D, or a number in the "
        "coordinate's units.",
        "GAP",
        parse=_parse_number_or_text,
    ),
    _on_or_off("cycles", "Fit steady cycles. Default: on for geb."),
    Flag(
        "sigma",
        "The known noise level: a number, or a variable's name.",
        "VALUE",
        parse=_parse_number_or_text,
    ),
    Flag(
        "bounds",
        "Keep results in this range; '0,none' has no top.",
        "LOW,HIGH",
        parse=_parse_bounds,
    ),
    Flag("period", "The full turn of a circular quantity. Cycles need no option.", "TURN", float),
    _switch("stderr", "Also write NAME_stderr, the standard error."),
    Flag("repeats", "Of repeated time steps, keep the first or last.", "WHICH"),
    Flag(
        "memory",
        "The most memory to use, such as 2GiB. Default: half of what is available.",
        "SIZE",
    ),
    Flag("workers", "Threads on this machine. Default: one for each core.", "N", int),
    Flag(
        "isel",
        "Use only this range of indexes; repeatable.",
        "DIM=START:STOP",
        list[str],
        parse=_parse_isel,
    ),
    Flag("compress", "zlib, zstd or none; zlib:4 sets a level. Default: the input's.", "HOW"),
    Flag(
        "chunks",
        "The results' chunks; repeatable. Default: whole series.",
        "DIM=SIZE",
        list[str],
        parse=_parse_chunks,
    ),
)

# These matter only when something is written.
RUN_FLAGS = (
    _switch("resume", "Keep finished work if stopped, and go on from it."),
    Flag("scratch", "For temporary data. Default: the output's folder.", "FOLDER"),
    Flag("scheduler", "Run on this dask.distributed scheduler.", "ADDRESS"),
    Flag("plot", "Also draw the first variable: a series, or with --across a map.", "FILE"),
    Flag(
        "plot_at",
        "Which series or step to draw; repeatable.",
        "DIM=INDEX",
        list[str],
        parse=_parse_plot_at,
    ),
    _switch("overwrite", "Replace an earlier output."),
    _switch("quiet", "Print errors only.", "--quiet", "-q"),
)

FLAGS = {flag.keyword: flag for flag in (OUTPUT, *PLAN_FLAGS, *RUN_FLAGS)}

# The headings of --help. Flags that none lists come last.
SECTIONS = {
    "The output": ("output", "overwrite", "stderr", "compress", "chunks", "plot", "plot_at"),
    "What to denoise": ("variables", "dim", "across", "where", "by", "isel", "repeats"),
    "The noise and the signal": ("noise", "sigma", "despike", "cycles", "bounds", "period"),
    "Gaps": ("fill", "max_gap"),
    "The method": ("method", "wavelet", "levels", "invariant", "boundary"),
    "Large jobs": ("memory", "workers", "scratch", "scheduler", "resume"),
}


class _GroupedHelp(typer.core.TyperCommand):
    """A command whose help has its flags under headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        records = {param.name: param.get_help_record(ctx) for param in self.get_params(ctx)}
        sections = {"Arguments": ("inputs",), **SECTIONS, "Other options": tuple(records)}
        for heading, names in sections.items():
            rows = [records.pop(name) for name in names if name in records]
            with formatter.section(heading):
                formatter.write_dl(rows)


app = typer.Typer(
    help="Remove noise from NetCDF and Zarr data by empirical Bayes wavelet shrinkage.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"xgeb {VERSION}")
        raise typer.Exit


_VERSION = typer.Option(
    False, "--version", callback=_show_version, is_eager=True, help="Show the version."
)
_INPUTS = typer.Argument(..., help="NetCDF files, Zarr stores or patterns.")


@app.callback()
def _root(version: bool = _VERSION) -> None:
    pass


def _command(flags: Iterable[Flag]) -> Callable[[Any], Any]:
    """Register a command, with the signature from which Typer learns of these flags."""

    def register(function: Any) -> Any:
        parameters = [
            Parameter("inputs", Parameter.KEYWORD_ONLY, default=_INPUTS, annotation=list[str]),
            *(flag.parameter() for flag in flags),
            Parameter("version", Parameter.KEYWORD_ONLY, default=_VERSION, annotation=bool),
        ]
        function.__signature__ = Signature(parameters)
        return app.command(cls=_GroupedHelp)(function)

    return register


@_command(FLAGS.values())
def denoise(inputs: list[str], version: bool, **given: Any) -> None:
    """Write a copy with the measurements denoised.

    \b
    Examples:
      xgeb denoise mooring.nc -o clean.nc
      xgeb denoise sst_*.nc -o clean.zarr --across lat,lon --memory 2GiB
      xgeb denoise sst_*.nc -o clean.nc --where 'quality_level >= 4'
    """
    with _one_line_errors():
        _check_inputs(inputs, given)
        _library().denoise_files(inputs, **_keywords(given))


@_command(PLAN_FLAGS)
def inspect(inputs: list[str], version: bool, **given: Any) -> None:
    """Show what denoise would do, and write nothing.

    It shows the choice of variables, their gaps and noise levels, and the plan.

    \b
    Example:
      xgeb inspect tas_*.nc
    """
    with _one_line_errors():
        _check_inputs(inputs, given)
        _library().inspect_files(inputs, **_keywords(given))


@app.command("compile")
def compile_ahead(quiet: bool = FLAGS["quiet"].parameter().default) -> None:
    """Compile ahead, for a container or a shared install.

    The code is kept beside the source, or in NUMBA_CACHE_DIR, and users who cannot write there
    still use it. It is for this machine's kind of CPU, unless NUMBA_CPU_NAME names another.
    """

    def say(line: str) -> None:
        if not quiet:
            terminal.show([line])

    with _one_line_errors():
        from xgeb import precompile

        precompile.compile_ahead(say)


@functools.cache
def _library() -> Any:
    """Import the library. Its objects last, so the garbage collector need never look at them."""
    gc.disable()
    try:
        from xgeb.archive import commands
    finally:
        gc.freeze()
        gc.enable()
    return commands


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    """Return what was typed as the library's keywords."""
    keywords = {}
    for keyword, value in given.items():
        parse = FLAGS[keyword].parse
        keywords[keyword] = value if parse is None or value is None else parse(value)
    return keywords


def _check_inputs(inputs: list[str], given: dict[str, Any]) -> None:
    """Refuse a word that was meant for a flag, and has been taken for an input."""
    words = [name for name in inputs if re.fullmatch(r"[\w<>=!,]+", name)]
    strays = [word for word in words if not Path(word).exists()]
    if not strays:
        return
    if any(" " not in condition for condition in given["where"] or ()):
        raise ValueError(
            f"{strays[0]} is no file. Quote a condition, as in --where 'quality_level >= 4'."
        )
    for keyword in ("across", "variables", "wavelet"):
        if given[keyword]:
            flag = FLAGS[keyword].names[0]
            raise ValueError(
                f"{strays[0]} is no file, and {flag} takes one word. Repeat the flag, as in "
                f"{flag} {given[keyword][-1]} {flag} {strays[0]}."
            )


@contextlib.contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        message = (str(error) or repr(error)).replace("\n", " ")
        print(
            f"xgeb: error: {terminal.escaped(terminal.with_flags(message, FLAGS))}", file=sys.stderr
        )
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        print("xgeb: interrupted. The inputs and any earlier output are intact.", file=sys.stderr)
        raise typer.Exit(130) from None  # 128 + SIGINT, as shells report it


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Dask would log a traceback of each fault that is then told in one line.
    logging.getLogger("distributed.client").addFilter(lambda record: not record.exc_info)
    with terminal.signals_as_interrupts(then_die=False):
        try:
            app(prog_name="xgeb")
        finally:
            gc.freeze()  # or the exit would spend half a second on a last collection
