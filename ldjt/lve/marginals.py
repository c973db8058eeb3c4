"""A PRV's posterior, read where it was eliminated. No individual need be split off for it."""

from __future__ import annotations

from ldjt.lve import histograms
from ldjt.lve.elimination import Site
from ldjt.lve.shapes import Atom, Count, counted, group_axes, rename_axis
from ldjt.plan import steps
from ldjt.plan.tables import Role, Table, Tensor, source
from ldjt.plan.weights import Plain


def marginal(site: Site, gradient: Table) -> Tensor:
    """The expected number of atoms with each value: an axis per group axis, then one by value.

    `gradient` is ∂Z/∂anchor. Within a group, this is proportional to each atom's marginal.
    """
    prv = site.prv
    operands = [*site.operands, Tensor(gradient, site.anchor.axes, site.anchor.shape)]
    lengths = group_axes(prv.logvars) | {prv: prv.size}
    if isinstance(site.axis, Count):
        assert site.counted is not None
        operands.append(_occurrences(site.axis, counted(site.axis.block, [prv], site.counted), prv))
    axes, shape = tuple(lengths), tuple(lengths.values())
    first = steps.Contract(axes, shape, *operands).tensor
    if site.operator != "group inversion":
        return first
    # An unordered pair holds the atom in both directions.
    one, other = site.result.unordered
    swapped = tuple(rename_axis(axis, {one: other, other: one}) for axis in axes)
    second = steps.Contract(swapped, shape, *operands).tensor
    return steps.Add(axes, shape, first, second.named(*axes)).tensor


def _occurrences(joint: Count, own: Count, axis: Atom) -> Tensor:
    part = histograms.of_count(joint, own.atoms, histograms.joint_cells(own.atoms))
    shape = (joint.size, axis.size)
    return source(Role.WEIGHT, (joint, axis), shape, lambda context: Plain(part.make(context)))
