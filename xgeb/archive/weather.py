"""The lines that say whether what each series loses by itself is noise, or is real."""

import collections

from xgeb.archive.formats.data_model import Key
from xgeb.archive.planning.plan import ArchivePlan
from xgeb.arrays import Array
from xgeb.cf.attributes import text
from xgeb.diagnostics.neighbours import Likeness
from xgeb.labelled.selection import label
from xgeb.labelled.variable import CheckedVariable

# A correlation between neighbours is the share of the variance that they have in common.
MOSTLY = 0.5
PARTLY = 0.2


def _finding(checked: CheckedVariable, sums: Array) -> tuple[str, str, str] | None:
    """Return how much is removed, what it seems to be, and the advice; None if nothing shows."""
    found = Likeness.of(sums)
    if not found.removed:
        return None
    axes = [k for k, value in found.removed.items() if value >= PARTLY]
    highest = max(found.removed.values())
    units = text(checked.variable, "units")
    amount = f"{found.size:.3g} {units}".strip() + f" rms, neighbours' correlation {highest:z.2f}"
    if axes:
        verdict = f"{'probably' if highest >= MOSTLY else 'partly'} real"
        reason = "share it, as they do weather"
        effect = "would keep what they share"
    else:
        axes = [k for k, value in found.kept.items() if value >= MOSTLY]
        verdict = "probably noise"
        reason = "share only the rest"
        effect = "should do much better, unless they lie far apart"
    if not axes:
        return amount, "neighbours share neither that nor much else", ""
    dims = [str(checked.variable.dims[k]) for k in axes]
    flags = " ".join(f"--across {dim}" for dim in dims)
    return amount, f"{verdict}: neighbours along {', '.join(dims)} {reason}", f"{flags} {effect}"


def inspection(checked: CheckedVariable, sums: Array) -> list[str]:
    """Return the lines under a variable in `inspect`."""
    if (finding := _finding(checked, sums)) is None:
        return []
    amount, verdict, advice = finding
    lines = [f"  removed from each series alone: {amount}", f"    {verdict}"]
    return lines + [f"    {advice}"] * bool(advice and not checked.job.settings.across)


def summary(plan: ArchivePlan, sums: dict[Key, Array]) -> list[str]:
    """Return a line for each kind of finding that comes with advice."""
    alike = collections.defaultdict(list)
    for key, own in sums.items():
        if (finding := _finding(plan.denoised[key].checked, own)) and finding[2]:
            alike[finding[1:]].append(f"{label(key)} ({finding[0]})")
    return [
        f"What was removed from {', '.join(names)} is {verdict}. {advice}."
        for (verdict, advice), names in alike.items()
    ]
