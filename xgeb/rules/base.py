"""The interface of a shrinkage rule: blocks of noisy values in, the residual of each value out.

Numbers in parentheses, here and in the rules, are equations of C.-H. Zhang (2005), The Annals of
Statistics 33, 54-100.
"""

import abc
import dataclasses
import enum
from typing import ClassVar

import numpy as np

from xgeb.arrays import Array


class Branch(enum.IntEnum):
    """What a rule did with a block."""

    UNCHANGED = 0
    THRESHOLD = 1
    GEB = 2
    JAMES_STEIN = 3


# Where one block lies in a flat buffer, and what is known of it.
SPAN = np.dtype(
    [
        ("start", np.int64),  # values[start:stop] are shrunk,
        ("stop", np.int64),
        ("first", np.int64),  # by a rule learned from values[first:last]
        ("last", np.int64),
        ("spacing", np.int64),  # values this far apart have independent noise
        ("cyclic", np.int64),  # whether the block's two ends are neighbours
        ("total", np.int64),  # observations in the whole problem that the block is part of
        ("sigma", np.float64),  # of the noise; a block with zero here is skipped
        ("kappa", np.float64),  # set by the rule: the share of signal, (6.23)
        ("branch", np.int64),  # set by the rule: a `Branch`
        (
            "residual_dof",
            np.float64,
        ),  # set by the rule: the residual's degrees of freedom, sum(1 - t')
    ],
    align=True,
)


@dataclasses.dataclass
class Blocks:
    """Many blocks of normal means, (2.3), in one flat buffer.

    A rule t replaces each of `values` by its residual, x - t(x), and writes t'(x) to `slopes`. If
    `slopes` is shorter than `values`, it is scratch for one block at a time.
    """

    values: Array
    slopes: Array
    spans: Array
    signal: bool = True  # whether, as in wavelets, signs are arbitrary and large values cluster
    scratch: Array | None = None  # if there is one to lend: twice any block, and 64 more


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """A shrinkage rule, and the settings that it asks for where the user names none."""

    wavelets: ClassVar[tuple[str, ...]] = ("sym8",)
    invariant: ClassVar[bool] = False
    noise: ClassVar[str] = "white"
    cycles: ClassVar[bool] = False
    # Whether it uses the times of uneven samples, and not only their order.
    uses_times: ClassVar[bool] = False
    # Whether it weights samples by their precision, and keeps results within the samples' range.
    weights_samples: ClassVar[bool] = False
    # Whether sigma is the plain MAD of (4.3), or a more efficient refinement of it.
    plain_mad: ClassVar[bool] = True
    # The most float64 scratch that the rule needs for each value of a block.
    scratch_doubles: ClassVar[int] = 0

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """The name that `method=` takes."""

    @property
    def smallest_level(self) -> int:
        """Levels with fewer independent coefficients are left as they are, by default."""
        return 32

    @property
    def smallest_block(self) -> int:
        """`shrink` leaves smaller blocks as they are."""
        return 2

    @property
    def random_design(self) -> bool:
        """Whether the coefficients come from the positions of the samples, as in (4.6)."""
        return False

    @abc.abstractmethod
    def shrink(self, blocks: Blocks) -> None:
        """Learn a rule from each block and apply it, in place."""


def sizes(spans: Array) -> Array:
    """Return n, the number of independent values in each block; 2 for an empty one."""
    return np.maximum((spans["last"] - spans["first"]) / spans["spacing"], 2.0)


def universal_threshold(n: Array) -> Array:
    """Return the threshold that the largest of n noise values seldom exceeds."""
    return np.sqrt(2 * np.log(n))
