"""The choice of variables, as a table."""

import textwrap
from collections.abc import Hashable

import pandas as pd
import xarray as xr

from xgeb.labelled import denoising, duck_arrays, selection
from xgeb.labelled.trust import Key
from xgeb.labelled.variable import CheckedVariable, survey_array
from xgeb.options import Names, Options
from xgeb.settings import resolve

COLUMNS = ("action", "reason", "flag")
WIDEST_CELL = 36  # characters in a terminal; longer text goes on in the next line


class ChoiceTable(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame that shows every row, and all of its text."""

    def __repr__(self) -> str:
        rows = [["variable", *map(str, self.columns)]]
        rows += [[str(cell) for cell in row] for row in self.itertuples()]
        lines = []
        for name, *cells in rows:
            wrapped = [[name], *(textwrap.wrap(cell, WIDEST_CELL) for cell in cells)]
            for k in range(max(map(len, wrapped))):
                lines.append([parts[k] if k < len(parts) else "" for parts in wrapped])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return str(self.to_html(justify="left", border=0))


def inspect_container(
    obj: xr.DataArray | xr.Dataset | xr.DataTree,
    dim: Hashable | None,
    variables: Names,
    options: Options,
) -> pd.DataFrame:
    """Do the work of `xgeb.inspect`."""
    rows = {}
    if isinstance(obj, xr.DataArray):
        denoising.check_no_variables(variables)
        checked, mixture = survey_array(duck_arrays.plain_array(obj), dim, options)
        choice = selection.Choice()
        choice.note(mixture, checked.dim, guessed=dim is None and options.get("by") is None)
        rows[str(obj.name or "")] = _chosen(checked, "the array itself", choice)
    else:
        groups = denoising.groups_of(obj)
        choice = selection.survey(groups, dim, variables, resolve(**options), options)
        for path, group in groups.items():
            own = obj.data_vars if isinstance(obj, xr.Dataset) else obj[path].data_vars
            for name in own:
                key = path, name
                if key in choice.chosen:
                    reason = _why_chosen(key, choice, variables)
                    row = _chosen(choice.chosen[key], reason, choice)
                else:
                    row = "copy", choice.why_copied(key, group.variables[name].dims), ""
                rows[selection.label(key)] = row
    index = pd.Index(list(rows), name="variable")
    return ChoiceTable(list(rows.values()), index, list(COLUMNS))


def _why_chosen(key: Key, choice: selection.Choice, variables: Names) -> str:
    if variables is not None:
        return "named in variables="
    if key in choice.doubtful:
        return f"perhaps {choice.doubtful[key]}, but there is nothing else"
    return "a measurement"


def _chosen(checked: CheckedVariable, reason: str, choice: selection.Choice) -> tuple[str, ...]:
    trust = checked.trust
    flag = [doubt.text for doubt in trust.doubts]
    if trust.rule is not None:
        flag.insert(0, trust.rule)
    if checked.trusts_no_sample():
        flag.append("no sample is trusted")
    if choice.refusal is not None:
        return "refuse", choice.refusal, "; ".join(flag)
    if checked.is_too_short:
        return "copy", f"too short along {checked.dim}", "; ".join(flag)
    settings = checked.job.settings
    action = f"denoise along {checked.dim}"
    if len(checked.job.segments) > 1:
        action += f", in {len(checked.job.segments):,} series"
    if settings.across:
        action += f", across {' and '.join(map(str, settings.across))}"
    if settings.period is not None:
        action += f", on a circle of {settings.period:g}"
    return action, ". ".join([reason, *choice.warnings]), "; ".join(flag)
