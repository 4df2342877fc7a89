"""The lines that say what was chosen, what is planned and what was done."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import TypeVar

import numpy as np

from xgeb.archive import preview
from xgeb.archive.formats.data_model import Key
from xgeb.archive.planning.plan import ArchivePlan, VariablePlan
from xgeb.archive.running.tally import Tally, count_statuses
from xgeb.cf.attributes import text
from xgeb.diagnostics import findings, neighbours
from xgeb.labelled import dimension
from xgeb.labelled.selection import label
from xgeb.memory import format_bytes
from xgeb.series.outputs import Status

Remark = TypeVar("Remark", bound=Hashable)


def _grouped(remarks: Iterable[tuple[str, Remark | None]]) -> dict[Remark, list[str]]:
    """Return the names that share each remark, so that it is made once. Skip an empty remark."""
    groups: dict[Remark, list[str]] = {}
    for name, remark in remarks:
        if remark:
            groups.setdefault(remark, []).append(name)
    return groups


def choice(plan: ArchivePlan) -> list[str]:
    """Return the lines before a run: the input, what is denoised, and why the rest is copied."""
    files = plan.joined.files
    if len(files) == 1:
        lines = [f"Input: {files[0].name}"]
    else:
        lines = [f"Input: {len(files)} files, from {plan.joined.first.name}"]
    denoised = {label(key): planned for key, planned in plan.denoised.items()}
    directions = _grouped((name, _direction(planned)) for name, planned in denoised.items())
    for direction, names in directions.items():
        lines.append(f"To denoise along {direction}: {', '.join(names)}")
    periods = _grouped((name, p.checked.job.settings.period) for name, p in denoised.items())
    for period, names in periods.items():
        lines.append(f"As directions on a circle, period {period:g}: {', '.join(names)}")
    reasons = _grouped((label(key), _why_copied(plan, key)) for key in plan.copies)
    for reason, names in reasons.items():
        lines.append(f"To copy, as {reason}: {', '.join(names)}")
    return lines + plan.joined.notes


def _direction(planned: VariablePlan) -> str:
    job = planned.checked.job
    samples = f"{job.length:,} samples"
    if len(job.segments) > 1:
        samples += f" in {len(job.segments):,} ragged series"
    phrase = f"{planned.checked.dim} ({samples})"
    if job.settings.across:
        phrase += ", across " + " and ".join(map(str, job.settings.across))
    return phrase


def _why_copied(plan: ArchivePlan, key: Key) -> str | None:
    """Return None for the coordinate of a dimension that is worked along, which is named anyway."""
    path, name = key
    dims = plan.tree[path].variables[name].dims
    along = {str(planned.checked.dim) for planned in plan.denoised.values()}
    if dims == (name,):
        return None if name in along else "coordinate"
    if key in plan.why_passed_over:
        return plan.why_passed_over[key]
    if along.isdisjoint(dims):
        return f"data that lack {' or '.join(sorted(along))}"
    return "matrices" if len(set(dims)) < len(dims) else "variables not chosen"


def summary(
    plan: ArchivePlan, tallies: Mapping[Key, Tally], output: str, seconds: float
) -> list[str]:
    """Return the lines after a run: its counts, what looks wrong, and advice."""
    by_name = [(label(key), tally) for key, tally in tallies.items()]
    total = sum(tallies.values(), Tally())
    lines = [f"Wrote {output} in {seconds:.1f} s: {_counts(total)}"]
    if len(tallies) > 1:
        notable = [(name, t) for name, t in by_name if t.unchanged or t.outside_range or t.spikes]
        for counts, names in _grouped((name, _counts(t)) for name, t in notable).items():
            each = "each " if len(names) > 1 else ""
            lines.append(f"  {', '.join(names)}: {each}{counts}")

    negative = [name for name, tally in by_name if tally.turned_negative]
    if negative:
        lines.append(
            f"Now negative in places, unlike the input: {', '.join(negative)}. See --bounds."
        )
    masked = [name for name, tally in by_name if tally.all_outside_range]
    if masked:
        lines.append(f"Nothing lies within the valid range of: {', '.join(masked)}. Check it.")
    if total.statuses[Status.TOO_SHORT] and not total.denoised:
        lines += _other_dimension(plan)
    marked = [f"{name} ({tally.markers:,})" for name, tally in by_name if tally.markers]
    if marked:
        lines.append(
            f"Outliers, probably markers of missing data, were left as they are and treated as "
            f"gaps in: {', '.join(marked)}. If they are, declare them in missing_value."
        )

    hints = _grouped((name, findings.hint(tally.votes, as_flags=True)) for name, tally in by_name)
    for hint, names in hints.items():
        lines.append(f"In {', '.join(names)}: {hint}.")
    return lines + _advice_on_across(plan, tallies)


def _counts(tally: Tally) -> str:
    phrase = f"{tally.denoised:,} series denoised, {_unchanged(tally)}"
    if tally.outside_range:
        phrase += f"; {tally.outside_range:,} values outside the valid range masked"
    if tally.spikes:
        phrase += f"; {tally.spikes:,} spikes removed"
    return phrase


def _unchanged(tally: Tally) -> str:
    kinds = [
        f"{tally.statuses[status]:,} {status.name.lower().replace('_', ' ')}"
        for status in Status
        if status != Status.DENOISED and tally.statuses[status]
    ]
    phrase = f"{tally.unchanged:,} unchanged"
    return f"{phrase} ({', '.join(kinds)})" if kinds else phrase


def _other_dimension(plan: ArchivePlan) -> list[str]:
    for (path, _), planned in plan.denoised.items():
        sizes = planned.checked.variable.sizes
        longer = [dim for dim, size in sizes.items() if size > sizes[planned.checked.dim]]
        likely = dimension.hint(plan.groups[path], longer)
        if likely is not None:
            return [f"No series is long enough. Did you mean --dim {likely}?"]
    return []


def _verdict(planned: VariablePlan, sums: neighbours.NeighbourSums) -> neighbours.Verdict | None:
    variable = planned.checked.variable
    return neighbours.verdict(sums, variable.dims, text(variable, "units"))


def _advice_on_across(plan: ArchivePlan, tallies: Mapping[Key, Tally]) -> list[str]:
    remarks = []
    for key, tally in tallies.items():
        verdict = _verdict(plan.denoised[key], tally.neighbours)
        if verdict is not None and verdict.advice:
            name = f"{label(key)} ({verdict.amount})"
            remarks.append((name, f"{verdict.meaning}. {verdict.advice}"))
    return [
        f"What was removed from {', '.join(names)} is {remark}."
        for remark, names in _grouped(remarks).items()
    ]


def inspection(plan: ArchivePlan) -> list[str]:
    """Return the lines of `inspect`: the choice, a look at each variable, and the plan's sizes."""
    lines = choice(plan)
    for key, planned in plan.denoised.items():
        sizes = ", ".join(f"{dim}={size}" for dim, size in planned.checked.variable.sizes.items())
        lines += ["", f"{label(key)} ({sizes})"]
        lines += [f"  {line}" for line in _preview_lines(planned)]
        lines.append(f"  blocks: {_blocks(planned)}")
    totals = (
        f"Plan: memory about {format_bytes(plan.peak_bytes())} "
        f"of {format_bytes(plan.budget.memory)}, "
        f"scratch {format_bytes(plan.scratch_bytes())}, "
        f"output about {format_bytes(plan.output_bytes())}"
    )
    return [*lines, "", totals]


def _preview_lines(planned: VariablePlan) -> list[str]:
    checked = planned.checked
    seen = preview.take(planned)
    lines = []
    if not seen.is_whole:
        parts = zip(checked.variable.dims, seen.region, strict=True)
        lines.append("sampled at " + ", ".join(f"{dim}={p.start}:{p.stop}" for dim, p in parts))

    gaps = int((~np.isfinite(seen.values)).sum())
    outside = int(np.isinf(seen.values).sum())
    line = f"gaps: {gaps:,} ({gaps / max(seen.values.size, 1):.1%})"
    if outside:
        line += f", {outside:,} outside the valid range"
    lines.append(line)

    phrases = checked.describe(seen.fields, checked.axis)
    hint = findings.hint(findings.votes(seen.fields), as_flags=True)
    if hint:
        phrases["hint"] = hint
    lines += [f"{subject}: {phrase}" for subject, phrase in phrases.items()]

    verdict = _verdict(planned, seen.neighbours)
    if verdict is not None:
        lines += [f"removed from each series alone: {verdict.amount}", f"  {verdict.meaning}"]
        if verdict.advice and not checked.job.settings.across:
            lines.append(f"  {verdict.advice}")

    tally = Tally(statuses=count_statuses(seen.fields["status"]))
    lines.append(f"series: {tally.statuses.sum():,}, {_unchanged(tally)}")
    return lines


def _blocks(planned: VariablePlan) -> str:
    schedule = planned.schedule
    blocks = schedule.series_blocks
    size = format_bytes(math.prod(blocks.largest) * planned.dtype.itemsize)
    phrase = f"{len(blocks):,} of up to {size}, {schedule.workers} at a time"
    if schedule.stages:
        phrase += f", after staging through {format_bytes(planned.scratch_bytes)} of scratch"
    return phrase
