"""Points, matrices and affine maps in the plane.

Points in the plane are held as two tensors of coordinates, and 2×2 matrices as four. The batches of tiny matrices that
this avoids are slow on every device.
"""

from typing import NamedTuple

from torch import Tensor


class Point(NamedTuple):
    x: Tensor
    y: Tensor

    def minus(self, other: "Point") -> "Point":
        return Point(self.x - other.x, self.y - other.y)

    def plus(self, other: "Point") -> "Point":
        return Point(self.x + other.x, self.y + other.y)

    def squared(self) -> Tensor:
        return self.x * self.x + self.y * self.y


class Matrix(NamedTuple):
    xx: Tensor
    xy: Tensor
    yx: Tensor
    yy: Tensor

    def apply(self, point: Point) -> Point:
        return Point(self.xx * point.x + self.xy * point.y, self.yx * point.x + self.yy * point.y)

    def times(self, other: "Matrix") -> "Matrix":
        left, right = self.apply(Point(other.xx, other.yx)), self.apply(Point(other.xy, other.yy))
        return Matrix(left.x, right.x, left.y, right.y)

    def determinant(self) -> Tensor:
        return self.xx * self.yy - self.xy * self.yx

    def inverse(self) -> "Matrix":
        factor = 1 / self.determinant()
        return Matrix(self.yy * factor, -self.xy * factor, -self.yx * factor, self.xx * factor)

    def squared(self) -> Tensor:
        return Point(self.xx, self.xy).squared() + Point(self.yx, self.yy).squared()

    def is_like(self, other: "Matrix", share: float) -> Tensor:
        """Whether the other differs by less than a share of this one's norm."""
        return Matrix(*[ours - theirs for ours, theirs in zip(self, other)]).squared() < share**2 * self.squared()


def place_of(frames: Tensor) -> Point:
    """Of affine frames or maps ``(...,2,3)``."""
    return Point(frames[..., 0, 2], frames[..., 1, 2])


def shape_of(frames: Tensor) -> Matrix:
    return Matrix(frames[..., 0, 0], frames[..., 0, 1], frames[..., 1, 0], frames[..., 1, 1])


class LocalMap(NamedTuple):
    """An offset from a keypoint goes to ``place + matrix @ offset`` in the other image."""

    place: Point
    matrix: Matrix

    def apply(self, offsets: Point) -> Point:
        return self.place.plus(self.matrix.apply(offsets))


def fit_map(offsets: Point, targets: Point, weights: Tensor, prior: Matrix, stiffness: float) -> LocalMap:
    """Weighted least squares along the last axis, which is kept with length one.

    The matrix is pulled towards ``prior`` as by points at a distance of ``stiffness``. That decides where the offsets
    are few or lie on a line.
    """

    def total(values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True)

    shares = weights / total(weights).clamp(min=1e-12)
    mean_offset, mean_target = [Point(total(shares * point.x), total(shares * point.y)) for point in (offsets, targets)]
    offsets = offsets.minus(mean_offset)
    targets = targets.minus(mean_target)
    pull = stiffness**2
    weighted = Point(weights * offsets.x, weights * offsets.y)
    mixed = total(weighted.x * offsets.y)
    spread = Matrix(total(weighted.x * offsets.x) + pull, mixed, mixed, total(weighted.y * offsets.y) + pull)
    moments = [total(target * offset) for target in targets for offset in weighted]
    matrix = Matrix(*[moment + pull * entry for moment, entry in zip(moments, prior)]).times(spread.inverse())
    return LocalMap(mean_target.minus(matrix.apply(mean_offset)), matrix)
