"""Local affine maps between two images, fitted to the matches around each keypoint.

Lengths are about pixels of an image that is 1,000 across.

Checking matches by local affine maps around seeds follows Cavalli and others, "AdaLAM" (ECCV 2020). The fit here is
reweighted least squares, without random samples.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdesc._dispatch.primitive import primitive
from torchdesc._primitives.shared.plane import Matrix, Point, fit_map, place_of, shape_of
from torchdesc._types.frames import take_slots

# The fits drop the matches whose residuals are above these, in turn.
RESIDUALS = 24.0, 12.0, 6.0
# The matrix is held to its first guess as by points at this distance.
STIFFNESS = 8.0
# A match supports a seed if its map differs from the seed's by less than this share of its norm, and if the seed's map
# puts it in its place to within a share of the way and a slack.
LIKENESS = 0.6
SHARE_OF_THE_WAY = 0.5
SLACK = 4.0
# How far a seed's partner may lie from where its neighbours put it.
SEED_RESIDUAL = 6.0


class LocalMaps(NamedTuple):
    """``(B,K,2,3)`` as ``[matrix | where the keypoint goes]``, and ``(B,K)``, how many matches agree with each."""

    maps: Tensor
    support: Tensor


def _like(ours: Tensor, partners: Tensor, **_: Any) -> LocalMaps:
    return LocalMaps(ours.new_empty(ours.shape), partners.new_empty(partners.shape))


@primitive(_like)
def fit_local_maps(
    ours: Tensor, theirs: Tensor, partners: Tensor, neighbours: Tensor, from_own_match: bool
) -> LocalMaps:
    """A robust fit for each keypoint. Matches at its own place are left out, so that none can vouch for itself.

    A map that fewer than three matches support is zero.

    Args:
        ours: ``(B,K,2,3)``, frames with an area.
        theirs: ``(B,L,2,3)``.
        partners: ``(B,K)``, slots of ``theirs`` or -1.
        neighbours: ``(B,K,N)``, nearby slots of ``ours`` that have partners, or -1.
        from_own_match: whether the fit starts from the map that the keypoint's own match implies, and takes only the
            neighbours that agree with it. If the result misses that match, it has no support. Otherwise the fit starts
            from all neighbours, and nearer ones count for more.
    """

    def near(values: Tensor) -> Tensor:
        return values.gather(1, neighbours.clamp(min=0).flatten(1)).view_as(neighbours)

    others = take_slots(theirs, partners.clamp(min=0))
    place = place_of(ours)
    target = place_of(others)
    implied = shape_of(others).times(shape_of(ours).inverse())
    offsets = Point(*[near(value) - value[..., None] for value in place])
    targets = Point(*[near(value) for value in target])
    maps = Matrix(*[near(entry) for entry in implied])
    eligible = (neighbours >= 0) & (offsets.squared() > 1)
    if from_own_match:
        prior = Matrix(*[entry[..., None] for entry in implied])
        weights = torch.ones_like(offsets.x)
        steps = prior.apply(offsets)
        misses = Point(*[value[..., None] for value in target]).plus(steps).minus(targets)
        is_placed = misses.squared().sqrt() < SHARE_OF_THE_WAY * steps.squared().sqrt() + SLACK
        eligible = eligible & is_placed & prior.is_like(maps, LIKENESS)
    else:
        typical = (offsets.squared() * eligible).sum(-1, keepdim=True) / eligible.sum(-1, keepdim=True).clamp(min=1)
        weights = eligible / (0.5 + offsets.squared() / typical.clamp(min=1))
        shares = weights / weights.sum(-1, keepdim=True).clamp(min=1e-12)
        prior = Matrix(*[(shares * entry).sum(-1, keepdim=True) for entry in maps])

    agrees = eligible
    for residual in RESIDUALS:
        fitted = fit_map(offsets, targets, weights * agrees, prior, STIFFNESS)
        agrees = eligible & (fitted.apply(offsets).minus(targets).squared() < residual**2)
    (x, y), (xx, xy, yx, yy) = fit_map(offsets, targets, weights * agrees, prior, STIFFNESS)
    support = agrees.sum(-1)
    if from_own_match:
        support = support * (Point(x[..., 0], y[..., 0]).minus(target).squared() < SEED_RESIDUAL**2)
    entries = torch.where(support[..., None] >= 3, torch.cat([xx, xy, x, yx, yy, y], -1), 0)
    return LocalMaps(entries.unflatten(-1, (2, 3)), support)
