"""Small arguments for the primitives of this folder."""

import torch
from torch import Tensor

from torchdesc._dispatch.signature import Arguments
from torchdesc._primitives.patterns import codes
from torchdesc._primitives.patterns.binary_patterns import Labelling
from torchdesc._primitives.patterns.cells import Grid
from torchdesc._primitives.patterns.census import Census
from torchdesc._primitives.patterns.order_patterns import Ordering
from torchdesc._primitives.patterns.soft_order_patterns import SoftOrdering
from torchdesc._primitives.shared.circle import Ring, make_ring
from torchdesc._primitives.shared.examples import Examples
from torchdesc._primitives.shared.order_tables import order_table
from torchdesc._primitives.shared.orders import DeviceOrders

# Sides at which each of two cells takes more than one program. Soft patterns are costlier, and have smaller tiles.
_HARD_SIDE, _SOFT_SIDE = 46, 32


def _images_and_ring(given: Examples, default_points: int, least_side: int = 0) -> tuple[Tensor, Ring]:
    ring = given.ring or make_ring(default_points, 1.0, "bilinear")
    side = max(given.side, least_side) + 2 * ring.margin
    # Only the pixels that a wide ring reads would matter, so its image is not worth smoothing.
    return 50 * given.images(side) if ring.margin < 32 else 5 * given.random(given.batch, side, side + 3), ring


def _pooled(given: Examples, labels: Arguments) -> Arguments:
    """The arguments of a histogram, from those of its labels."""
    height, width = [side - 2 * labels["ring"].margin for side in labels["images"].shape[1:]]
    return dict(labels, weights=given.random(given.batch, height, width) if given.weighted else None, grid=Grid(2, 1))


def for_binary_labels(given: Examples, least_side: int = _HARD_SIDE) -> Arguments:
    images, ring = _images_and_ring(given, 8, least_side)
    table = torch.tensor(codes.necklace_labels(ring.points())) if given.mapping == "ri" else None
    bins = codes.count_bins(ring.points(), given.mapping)
    return dict(images=images, ring=ring, labelling=Labelling(given.mapping, bins, table))


def for_binary_histograms(given: Examples) -> Arguments:
    return _pooled(given, for_binary_labels(given))


def for_soft_binary_labels(given: Examples) -> Arguments:
    return for_binary_labels(given, least_side=0)


def for_soft_binary_histograms(given: Examples) -> Arguments:
    return _pooled(given, for_binary_labels(given, _SOFT_SIDE))


def for_order_labels(given: Examples) -> Arguments:
    images, ring = _images_and_ring(given, 6, _HARD_SIDE)
    labels = torch.tensor(order_table(ring.points(), "all").labels) % given.order_bins
    return dict(images=images, ring=ring, ordering=Ordering(labels, given.order_bins, drop_ties=False))


def for_order_histograms(given: Examples) -> Arguments:
    return _pooled(given, for_order_labels(given))


def for_soft_order_labels(given: Examples, has_rest: bool = True, least_side: int = 0) -> Arguments:
    images, ring = _images_and_ring(given, 4, least_side)
    points = ring.points()
    orders = DeviceOrders(points, "all" if points <= 5 else "runs2", rotation_invariant=points > 4)
    ordering = SoftOrdering(orders.leaves(images), orders.bins, drop_ties=points <= 4, has_rest=has_rest)
    return dict(images=images, ring=ring, draws=orders.draws(images), ordering=ordering)


def for_soft_order_histograms(given: Examples) -> Arguments:
    return _pooled(given, for_soft_order_labels(given, has_rest=False, least_side=_SOFT_SIDE))


def for_ring_variances(given: Examples) -> Arguments:
    images, ring = _images_and_ring(given, default_points=8)
    return dict(images=images, ring=ring)


def for_census_distances(given: Examples) -> Arguments:
    images, targets = [torch.stack([given.images(), given.images()], 1) for _ in range(2)]
    mask = given.random(*images[:, 0].shape).round() if given.weighted else None
    return dict(images=images, targets=targets, mask=mask, census=Census(radius=3, temperature=0.01, hides_all=True))
