"""The best change of one unit for each lane, on the quadratic model of its loss.

These are the formulas of `_search.swaps`, for several outputs and with no bounds. For least squares on single terms
they are exact.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._engine import rows
from .._sets import qp
from .losses import Fits, Loss

_DEPENDENT = 1e-11  # a term with no more than this share of its curvature left is one of the support's


class Changes(NamedTuple):
    """Of each lane's value, for the slots past those that are always in, and for the pool's units."""

    units: np.ndarray  # (u,)
    swap: np.ndarray  # (k, slots, u); infinite for a slot that is not its unit's first
    add: np.ndarray  # (k, u)
    drop: np.ndarray  # (k, slots)


def _squared_gap(shift: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """In place, since these are the largest tables of the search."""
    shift -= gradient[:, None]
    return np.square(shift, out=shift)


def changes(loss: Loss, fits: Fits) -> Changes:
    layout, lanes, fixed = loss.layout, np.arange(len(fits.fold))[:, None], len(loss.layout.always)
    (gradient, own, curvature), place = loss.expansion(fits), loss.place[fits.index]
    inner = np.ascontiguousarray(own[lanes, :, place])
    qp.diagonal(inner)[...] += np.maximum(loss.ridge(fits), loss.least_penalty)
    inverse = np.linalg.inv(inner)
    coupling, floor = inverse @ own, _DEPENDENT * curvature + np.maximum(fits.penalty, loss.least_penalty)[:, None]
    curvature = np.maximum(curvature - np.einsum("kwp,kwp->kp", coupling, own), 0) + floor
    curvature[lanes, place] = np.inf
    inverse, coupling, z = inverse[:, fixed:, fixed:], coupling[:, fixed:], fits.coef[:, fixed:]
    unit, pool_unit = layout.unit[fits.index[:, fixed:]], layout.unit[loss.pool]
    add = np.einsum("kop,kop->kp", gradient, gradient) / (-2 * curvature)
    if layout.one_hot.any():
        same = unit[:, :, None] == unit[:, None]
        blocks = np.linalg.inv(inverse * same)
        force, widening = blocks @ z, same @ (coupling * (blocks @ coupling))
        drop = (same @ (force * z).sum(axis=2, keepdims=True))[..., 0] / 2
        drop[np.tril(same, -1).any(axis=2)] = np.inf
        shifts = ((same * force[:, None, :, output]) @ coupling for output in range(loss.outputs))
    else:
        ratio = 1 / qp.diagonal(inverse)[..., None]
        force, widening = ratio * z, ratio * coupling * coupling
        drop = np.einsum("kwo,kwo->kw", force, z) / 2
        shifts = (force[:, :, output, None] * coupling for output in range(loss.outputs))
    swap = functools.reduce(np.add, map(_squared_gap, shifts, gradient.swapaxes(0, 1)))
    widening = np.maximum(widening, 0, out=widening)
    widening += curvature[:, None]
    swap /= widening
    swap *= -1 / 2
    if layout.one_hot.any():  # the levels of one column are nearly orthogonal, so their gains add up
        first = np.flatnonzero(np.diff(pool_unit, prepend=-1))
        swap, add = np.add.reduceat(swap, first, axis=2), np.add.reduceat(add, first, axis=1)
        pool_unit = pool_unit[first]
    swap += drop[..., None]
    return Changes(pool_unit, swap, add, drop)


def moved(loss: Loss, fits: Fits, lanes: np.ndarray, leaving: np.ndarray, entering: np.ndarray) -> Fits:
    """Those lanes with one unit, or a row of them, in the place of another; not yet fitted. Any may be the padding."""
    layout, own, k = loss.layout, rows(fits, lanes), len(lanes)
    stays = layout.unit[own.index] != leaving[:, None]
    stays[:, : len(layout.always)] = True
    lengths = layout.lengths[entering][..., None]
    steps = np.arange(lengths.max(initial=0))
    new = np.where(steps < lengths, entering[..., None] + steps, layout.padding).reshape(k, -1 if k else 0)
    index = np.concatenate([np.where(stays, own.index, layout.padding), new], axis=1)
    coef = np.concatenate([own.coef * stays[..., None], np.zeros((*new.shape, loss.outputs))], axis=1)
    if (empty := index == layout.padding).any():
        order = np.argsort(empty, axis=1, kind="stable")[:, : index.shape[1] - empty.sum(axis=1).min()]
        index, coef = index[np.arange(k)[:, None], order], coef[np.arange(k)[:, None], order]
    return own._replace(index=index, coef=coef)


def widened(fits: Fits, width: int, padding: int) -> Fits:
    """With at least that many slots."""
    if (more := width - fits.index.shape[1]) <= 0:
        return fits
    index = np.hstack([fits.index, np.full((len(fits.fold), more), padding)])
    return fits._replace(index=index, coef=np.hstack([fits.coef, np.zeros((len(index), more, fits.coef.shape[2]))]))
