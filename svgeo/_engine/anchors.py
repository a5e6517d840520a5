"""Choose where the local fits are made.

A target is a location at which the local likelihood is maximised, and its members are the areas
that take their parameters from that fit. An exact target has one member. An anchor is a target with
several nearby members, which saves time on a large map.
"""

from dataclasses import dataclass

import numpy as np

# Cells with fewer members are fitted exactly. An anchor would save little time there, and one
# Newton step would be a poor approximation to the leave-one-out fit.
_MIN_MEMBERS = 4
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Targets:
    """Target k is fitted at ``centres[k]``, and serves ``members[first[k]:first[k + 1]]``."""

    centres: np.ndarray
    first: np.ndarray
    members: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.first)

    def part(self, begin: int, end: int) -> "Targets":
        first = self.first[begin : end + 1]
        return Targets(
            self.centres[begin:end], first - first[0], self.members[first[0] : first[-1]]
        )

    def select(self, keep: np.ndarray) -> "Targets":
        first = np.r_[0, np.cumsum(self.sizes[keep])]
        return Targets(self.centres[keep], first, self.members[np.repeat(keep, self.sizes)])


def join_targets(parts: list[Targets]) -> Targets:
    return Targets(
        np.concatenate([part.centres for part in parts]),
        np.r_[0, np.cumsum(np.concatenate([part.sizes for part in parts]))],
        np.concatenate([part.members for part in parts]),
    )


def _grouped(points: np.ndarray, members: np.ndarray, first: np.ndarray) -> Targets:
    sums = np.add.reduceat(points[members], first[:-1])
    return Targets(sums / np.diff(first)[:, None], first, members)


def exact_targets(points: np.ndarray, members: np.ndarray | None = None) -> Targets:
    """Return one target at each member's own location. By default every point is a member."""
    members = np.arange(len(points)) if members is None else members
    return Targets(points[members], np.arange(len(members) + 1), members)


def single_target(points: np.ndarray) -> Targets:
    """Return one target at the mean of the points, with all of them as its members."""
    return _grouped(points, np.arange(len(points)), np.array([0, len(points)]))


def lattice_targets(
    points: np.ndarray, spacing: np.ndarray | float, members: np.ndarray | None = None
) -> Targets:
    """Group points by the cells of a cubic lattice, and put an anchor at each group's mean.

    ``points`` has shape (n, 3). ``spacing`` is the side of a cell, either one number or one for
    each point. Points with different spacings never share a cell. ``members`` selects the points to
    group, by default all. The points of a nearly empty cell become exact targets.
    """
    members = np.arange(len(points)) if members is None else members
    spacing = np.broadcast_to(spacing, len(points))[members]
    # A 64-bit hash identifies each cell. If two cells collided, the later comparison of anchors
    # with exact fits would show the error.
    key = np.ascontiguousarray(spacing).view(np.uint64).copy()
    for axis in range(3):
        cell = np.floor(np.clip(points[members, axis] / spacing, -(2.0**62), 2.0**62))
        key = (key ^ (key >> np.uint64(31)) ^ cell.astype(np.int64).view(np.uint64)) * _MIXER
    _, leader, cell_of, sizes = np.unique(
        key, return_index=True, return_inverse=True, return_counts=True
    )
    # Labelling each cell by its first member keeps the cells in the points' spatial order.
    label = np.where(sizes[cell_of] >= _MIN_MEMBERS, leader[cell_of], np.arange(len(members)))
    order = np.argsort(label, kind="stable")
    first = np.flatnonzero(np.r_[True, np.diff(label[order]) > 0, True])
    return _grouped(points, members[order], first)
