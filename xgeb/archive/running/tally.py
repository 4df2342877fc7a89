"""What happened to a variable's series: counted in each block, and added up for the summary."""

import dataclasses
from typing import Any

import numpy as np

from xgeb.arrays import Array
from xgeb.diagnostics import findings
from xgeb.diagnostics.neighbours import NeighbourSums
from xgeb.series.outputs import Status


@dataclasses.dataclass
class Tally:
    """The counts of one block, or of several."""

    # Series: by their `Status`, and those that were polled as in `findings.votes`.
    statuses: Array = dataclasses.field(default_factory=lambda: np.zeros(len(Status), int))
    votes: Array = dataclasses.field(default_factory=lambda: np.zeros(findings.VOTES, int))
    # Values.
    outside_range: int = 0
    untrusted: int = 0  # and left as they were
    filled: int = 0
    spikes: int = 0
    markers: int = 0  # outliers that seem to be undeclared fill values
    # Blocks that have a negative value.
    negative_inputs: int = 0
    negative_results: int = 0
    neighbours: NeighbourSums = dataclasses.field(default_factory=NeighbourSums)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    @property
    def denoised(self) -> int:
        return int(self.statuses[Status.DENOISED])

    @property
    def unchanged(self) -> int:
        return int(self.statuses.sum()) - self.denoised

    @property
    def is_notable(self) -> bool:
        """Whether there is more to say than that every series was denoised."""
        values = self.untrusted + self.filled + self.outside_range + self.spikes
        return bool(self.unchanged or values)

    @property
    def turned_negative(self) -> bool:
        return self.negative_results > 0 and self.negative_inputs == 0

    @property
    def all_outside_range(self) -> bool:
        all_missing = self.statuses[Status.ALL_MISSING] == self.statuses.sum()
        return bool(all_missing and self.outside_range)

    def to_json(self) -> dict[str, Any]:
        return _with_lists(self) | {"neighbours": _with_lists(self.neighbours)}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Tally":
        counts = _with_arrays(fields)
        counts["neighbours"] = NeighbourSums(**_with_arrays(fields["neighbours"]))
        return cls(**counts)


def count_statuses(status: Array) -> Array:
    """Return how many series have each `Status`."""
    return np.bincount(status.astype(int).ravel(), minlength=len(Status))


def _with_lists(counts: object) -> dict[str, Any]:
    return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(counts).items()}


def _with_arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {k: np.array(v) if isinstance(v, list) else v for k, v in fields.items()}
