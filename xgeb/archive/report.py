"""The lines that say what was chosen, what is planned and what was done."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from xgeb.archive import preview, terminal
from xgeb.archive.formats.data_model import Key
from xgeb.archive.planning.plan import ArchivePlan, VariablePlan
from xgeb.archive.running.tally import Tally, count_statuses
from xgeb.arrays import Array
from xgeb.cf.attributes import text
from xgeb.diagnostics import findings, neighbours
from xgeb.labelled.denoising import too_short
from xgeb.labelled.selection import label
from xgeb.labelled.trust import ALL, ARRAY, Trust, remarks
from xgeb.memory import format_bytes
from xgeb.series.outputs import Status

Remark = TypeVar("Remark", bound=Hashable)

_RULES = {ALL: "every sample", ARRAY: "the samples where the given array is true"}


def _grouped(pairs: Iterable[tuple[str, Remark | None]]) -> dict[Remark, list[str]]:
    """Return the names that share each remark, so that it is made once. Skip an empty remark."""
    groups: dict[Remark, list[str]] = {}
    for name, remark in pairs:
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
    complaint = _nothing_to_do(plan)
    if complaint is not None:
        lines.insert(0, terminal.with_flags(complaint))
    denoised = {label(key): planned for key, planned in plan.measured.items()}
    directions = _grouped((name, _direction(planned)) for name, planned in denoised.items())
    for direction, names in directions.items():
        lines.append(f"To denoise along {direction}: {', '.join(names)}")
    for reason, names in _by_reason(plan.choice.doubtful).items():
        lines.append(f"Perhaps {reason}, but there is nothing else: {', '.join(names)}")
    periods = _grouped((name, p.checked.job.settings.period) for name, p in denoised.items())
    for period, names in periods.items():
        lines.append(f"As directions on a circle, period {period:g}: {', '.join(names)}")
    lines += _trust({name: planned.checked.trust for name, planned in denoised.items()})
    for reason, names in _by_reason(plan.choice.left_alone).items():
        lines.append(f"To leave unchanged, as their values are {reason}: {', '.join(names)}")
    reasons = _grouped((label(key), _why_copied(plan, key)) for key in plan.copies)
    for reason, names in reasons.items():
        lines.append(f"To copy, as {reason}: {', '.join(names)}")
    warnings = [f"Warning: {terminal.with_flags(warning)}" for warning in plan.choice.warnings]
    return lines + plan.joined.notes + warnings


def _by_reason(reasons: Mapping[Any, str]) -> dict[str, list[str]]:
    return _grouped((label(key), reason) for key, reason in reasons.items())


def _nothing_to_do(plan: ArchivePlan) -> str | None:
    if not plan.measured:
        return "Nothing is denoised: no values are those of a measurement. Name one in variables=."
    return too_short(planned.checked for planned in plan.measured.values())


def _trust(trusts: dict[str, Trust]) -> list[str]:
    """Return each rule once, with * for the name of a variable that has a flag of its own."""
    shared = _grouped((name, trust.rule) for name, trust in trusts.items())
    patterns: dict[str, list[str]] = {}
    for rule, names in shared.items():
        is_own = len(names) == 1 and rule not in _RULES
        pattern = rule.replace(names[0], "*", 1) if is_own else rule
        patterns.setdefault(pattern, []).extend(names)
    lines = []
    for pattern, names in patterns.items():
        rule = pattern if len(names) > 1 else str(trusts[names[0]].rule)
        which = _RULES.get(rule, f"the samples where {rule}")
        lines.append(f"Trusting {which}: {', '.join(names)}")
    doubts = remarks(trusts)
    if doubts:
        lines += [*doubts, "Say which samples to trust with --where."]
    return lines


def _direction(planned: VariablePlan) -> str:
    job = planned.checked.job
    samples = f"{job.length:,} samples"
    if len(job.segments) > 1:
        samples += f" in {len(job.segments):,} series"
    if planned.checked.layout.by is not None:
        samples += f", by {planned.checked.layout.by}"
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
    return plan.choice.why_copied(key, dims)


def summary(
    plan: ArchivePlan, tallies: Mapping[Key, Tally], output: str, seconds: float
) -> list[str]:
    """Return the lines after a run: its counts, what looks wrong, and advice."""
    tallies = {key: tally for key, tally in tallies.items() if key in plan.measured}
    by_name = [(label(key), tally) for key, tally in tallies.items()]
    total = sum(tallies.values(), Tally())
    lines = [f"Wrote {output} in {seconds:.1f} s: {_counts(total)}"]
    if not total.denoised and _nothing_to_do(plan) is None:  # else the first line has said so
        lines.insert(0, "Nothing was denoised.")
    if len(tallies) > 1:
        notable = [(name, tally) for name, tally in by_name if tally.is_notable]
        for counts, names in _grouped((name, _counts(t)) for name, t in notable).items():
            each = "each of " if len(names) > 1 else ""
            lines.append(f"  {each}{', '.join(names)}: {counts}")

    negative = [name for name, tally in by_name if tally.turned_negative]
    if negative:
        lines.append(
            f"Now negative in places, unlike the input: {', '.join(negative)}. See --bounds."
        )
    masked = [name for name, tally in by_name if tally.all_outside_range]
    if masked:
        lines.append(f"Nothing lies within the valid range of: {', '.join(masked)}. Check it.")
    marked = [f"{name} ({tally.markers:,})" for name, tally in by_name if tally.markers]
    if marked:
        lines.append(
            f"Outliers, probably markers of missing data, were left as they are and treated as "
            f"gaps in: {', '.join(marked)}. If they are, declare them in missing_value."
        )

    hints = _grouped(
        (label(key), _hint(plan.denoised[key], tally.votes, tally.neighbours))
        for key, tally in tallies.items()
    )
    for hint, names in hints.items():
        lines.append(f"In {', '.join(names)}: {hint}.")
    return lines + _advice_on_across(plan, tallies)


def _counts(tally: Tally) -> str:
    phrase = f"{tally.denoised:,} series denoised, {_unchanged(tally)}"
    if not tally.denoised:
        phrase = f"no series denoised, {_unchanged(tally)}"
    if tally.filled:
        phrase += f"; {tally.filled:,} values filled"
    if tally.untrusted:
        phrase += f"; {tally.untrusted:,} untrusted samples left as they were"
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
    if tally.untrusted:  # the estimator sees them as gaps
        kinds = [kind.replace("all missing", "all missing or untrusted") for kind in kinds]
    phrase = f"{tally.unchanged:,} unchanged"
    return f"{phrase} ({', '.join(kinds)})" if kinds else phrase


def _hint(planned: VariablePlan, votes: Array, sums: neighbours.NeighbourSums) -> str:
    """Return advice that does not exclude `across`, if that is in use or is advised."""
    verdict = _verdict(planned, votes, sums)
    is_advised = verdict is not None and bool(verdict.advice)
    in_use = bool(planned.checked.job.settings.across)
    return findings.hint(votes, as_flags=True, across_used=in_use, across_advised=is_advised)


def _verdict(
    planned: VariablePlan, votes: Array, sums: neighbours.NeighbourSums
) -> neighbours.Verdict | None:
    variable = planned.checked.variable
    units = text(variable, "units")
    return neighbours.verdict(sums, variable.dims, units, findings.names_red(votes))


def _advice_on_across(plan: ArchivePlan, tallies: Mapping[Key, Tally]) -> list[str]:
    """Give the figures of a single variable. Those of several would bury the sentence."""
    advice = []
    amounts = {}
    for key, tally in tallies.items():
        verdict = _verdict(plan.denoised[key], tally.votes, tally.neighbours)
        if verdict is not None and verdict.advice:
            amounts[label(key)] = verdict.amount
            advice.append((label(key), f"{verdict.meaning}. {verdict.advice}"))
    lines = []
    for remark, names in _grouped(advice).items():
        subject = ", ".join(names) if len(names) > 1 else f"{names[0]} ({amounts[names[0]]})"
        lines.append(f"What was removed from {subject} is {remark}.")
    return lines


def inspection(plan: ArchivePlan) -> list[str]:
    """Return the lines of `inspect` after the choice: each variable, and the plan's sizes."""
    lines = []
    for key, planned in plan.measured.items():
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

    gaps = int((~np.isfinite(seen.values)).sum()) - seen.untrusted
    outside = int(np.isinf(seen.values).sum())
    line = f"gaps: {gaps:,} ({gaps / max(seen.values.size, 1):.1%})"
    if outside:
        line += f", {outside:,} outside the valid range"
    lines.append(line)
    if checked.trust.criteria:
        lines.append(
            f"untrusted: {seen.untrusted:,} ({seen.untrusted / max(seen.values.size, 1):.1%})"
        )

    phrases = checked.describe(seen.fields, checked.axis)
    hint = _hint(planned, findings.votes(seen.fields), seen.neighbours)
    if hint:
        phrases["hint"] = hint
    lines += [f"{subject}: {phrase}" for subject, phrase in phrases.items()]

    verdict = _verdict(planned, findings.votes(seen.fields), seen.neighbours)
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
