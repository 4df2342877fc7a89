"""The lines that say what was chosen, what is planned and what was done."""

import collections
import math

import numpy as np

from xgeb.archive import sample, weather
from xgeb.archive.formats.data_model import Key
from xgeb.archive.planning.budget import PROGRAM
from xgeb.archive.planning.plan import ArchivePlan, VariablePlan
from xgeb.archive.running.finishing import (
    MARKERS,
    NEGATIVE_AFTER,
    NEGATIVE_BEFORE,
    OUTSIDE,
    SPIKES,
    VOTES,
)
from xgeb.archive.running.progress import plain
from xgeb.arrays import Array
from xgeb.diagnostics import findings, neighbours
from xgeb.labelled import dimension
from xgeb.labelled.selection import label
from xgeb.memory import format_bytes
from xgeb.series.outputs import Status


def show(lines: list[str]) -> None:
    print("\n".join(map(plain, lines)), flush=True)


def choice(plan: ArchivePlan) -> list[str]:
    files = plan.record.files
    lines = [
        f"Input: {files[0].name}"
        if len(files) == 1
        else f"Input: {len(files)} files, from {plan.record.first.name}"
    ]
    along, turning, passed = (collections.defaultdict(list) for _ in range(3))
    for key, planned in plan.denoised.items():
        job = planned.checked.job
        dim = planned.checked.dim
        ragged = f" in {len(job.segments):,} ragged series" * (len(job.segments) > 1)
        shared = " and ".join(map(str, job.settings.across))
        across = f", across {shared}" * bool(shared)
        along[f"{dim} ({job.length:,} samples{ragged}){across}"].append(label(key))
        if job.settings.period is not None:
            turning[job.settings.period].append(label(key))
    for key in plan.copies:
        if why := _why_copied(plan, key):
            passed[why].append(label(key))
    lines += [f"To denoise along {dim}: {', '.join(names)}" for dim, names in along.items()]
    lines += [
        f"As directions on a circle, period {p:g}: {', '.join(names)}"
        for p, names in turning.items()
    ]
    lines += [f"To copy, as {why}: {', '.join(names)}" for why, names in passed.items()]
    return lines + plan.record.notes


def _why_copied(plan: ArchivePlan, key: Key) -> str | None:
    """Return None for the coordinate of a dimension that is worked along, which is named anyway."""
    dims = plan.tree[key[0]].variables[key[1]].dims
    along = {str(planned.checked.dim) for planned in plan.denoised.values()}
    if dims == (key[1],):
        return None if key[1] in along else "coordinate"
    if key in plan.passed:
        return plan.passed[key]
    if along.isdisjoint(dims):
        return f"data that lack {' or '.join(sorted(along))}"
    return "matrices" if len(set(dims)) < len(dims) else "variables not chosen"


def _unchanged(counts: Array) -> str:
    kinds = [f"{counts[s]:,} {s.name.lower().replace('_', ' ')}" for s in Status if s and counts[s]]
    return f"{counts[1 : len(Status)].sum():,} unchanged" + f" ({', '.join(kinds)})" * bool(kinds)


def _tally(counts: Array) -> str:
    outside = f"; {counts[OUTSIDE]:,} values outside the valid range masked" * bool(counts[OUTSIDE])
    spikes = f"; {counts[SPIKES]:,} spikes removed" * bool(counts[SPIKES])
    return f"{counts[Status.DENOISED]:,} series denoised, {_unchanged(counts)}{outside}{spikes}"


def summary(plan: ArchivePlan, counts: dict[Key, Array], output: str, seconds: float) -> list[str]:
    sums = {key: own[-neighbours.SIZE :] for key, own in counts.items()}
    counts = {key: own[: -neighbours.SIZE].astype(int) for key, own in counts.items()}
    total = np.sum(list(counts.values()), axis=0)
    lines = [f"Wrote {output} in {seconds:.1f} s: {_tally(total)}"]
    alike = collections.defaultdict(list)
    for key, own in counts.items():
        if len(counts) > 1 and own[1 : SPIKES + 1].any():
            alike[_tally(own)].append(label(key))
    lines += [
        f"  {', '.join(names)}: {'each ' * (len(names) > 1)}{t}" for t, names in alike.items()
    ]
    if crossed := [
        label(key)
        for key, own in counts.items()
        if own[NEGATIVE_AFTER] and not own[NEGATIVE_BEFORE]
    ]:
        lines.append(
            f"Now negative in places, unlike the input: {', '.join(crossed)}. See --bounds."
        )
    if blank := [label(key) for key, own in counts.items() if _is_blanked(own)]:
        lines.append(f"Nothing lies within the valid range of: {', '.join(blank)}. Check it.")
    if total[Status.TOO_SHORT] and not total[Status.DENOISED]:
        lines += _other_dimension(plan)
    if wild := [f"{label(key)} ({own[MARKERS]:,})" for key, own in counts.items() if own[MARKERS]]:
        lines.append(
            f"Wild values, probably markers of missing data, were left as they are and treated as "
            f"gaps in: {', '.join(wild)}. If they are, declare them in missing_value."
        )
    return lines + _hints(counts) + weather.summary(plan, sums)


def _hints(counts: dict[Key, Array]) -> list[str]:
    alike = collections.defaultdict(list)
    for key, own in counts.items():
        if advice := findings.suggestion(own[VOTES], flags=True):
            alike[advice].append(label(key))
    return [f"In {', '.join(names)}: {advice}." for advice, names in alike.items()]


def _is_blanked(counts: Array) -> bool:
    return bool(counts[OUTSIDE]) and counts[Status.ALL_MISSING] == counts[: len(Status)].sum()


def _other_dimension(plan: ArchivePlan) -> list[str]:
    for key, planned in plan.denoised.items():
        sizes = planned.checked.variable.sizes
        dim = planned.checked.dim
        longer = [other for other, size in sizes.items() if size > sizes[dim]]
        if (found := dimension.hint(plan.groups[key[0]], longer)) is not None:
            return [f"No series is long enough. Did you mean --dim {found}?"]
    return []


def inspection(plan: ArchivePlan) -> list[str]:
    lines = choice(plan)
    for key, planned in plan.denoised.items():
        lines += ["", *_variable(key, planned)]
    items = plan.denoised.values()
    budget = plan.budget
    peak = max(item.schedule.peak for item in items) + min(PROGRAM, budget.memory - budget.usable)
    return [
        *lines,
        "",
        f"Plan: memory about {format_bytes(peak)} of {format_bytes(budget.memory)}, "
        f"scratch {format_bytes(max(item.scratch_bytes for item in items))}, "
        f"output about {format_bytes(plan.output_bytes())}",
    ]


def _variable(key: Key, planned: VariablePlan) -> list[str]:
    seen = sample.take(planned)
    schedule = planned.schedule
    variable = planned.checked.variable
    sizes = ", ".join(f"{dim}={size}" for dim, size in variable.sizes.items())
    outside = int(np.isinf(seen.values).sum())
    gaps = int((~np.isfinite(seen.values)).sum())
    found = planned.checked.describe(seen.fields, planned.checked.axis)
    votes = findings.votes(seen.fields["advice"], seen.fields["sigma"])
    if advice := findings.suggestion(votes, flags=True):
        found["hint"] = advice
    statuses = np.bincount(seen.fields["status"].astype(int).ravel(), minlength=len(Status))
    block = format_bytes(math.prod(schedule.columns.largest) * planned.source.dtype.itemsize)
    staging = f", after staging through {format_bytes(planned.scratch_bytes)} of scratch" * bool(
        schedule.stages
    )
    lines = [
        f"  gaps: {gaps:,} ({gaps / max(seen.values.size, 1):.1%})"
        + f", {outside:,} outside the valid range" * bool(outside),
        *(f"  {subject}: {phrase}" for subject, phrase in found.items()),
        *weather.inspection(planned.checked, seen.likeness),
        f"  series: {statuses.sum():,}, {_unchanged(statuses)}",
        f"  blocks: {len(schedule.columns):,} of up to {block}, {schedule.workers} at a time"
        + staging,
    ]
    if not seen.is_whole:
        where = ", ".join(
            f"{d}={s.start}:{s.stop}" for d, s in zip(variable.dims, seen.region, strict=True)
        )
        lines.insert(0, f"  sampled at {where}")
    return [f"{label(key)} ({sizes})", *lines]
