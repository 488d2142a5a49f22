"""The size and the penalty with the least held-out error, and that model on all the rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._engine import dense_batches, rows, within
from . import paths
from .designs import Designs, Layout
from .folds import Rows
from .fronts import Fronts
from .losses import Fits, LogLoss, Loss, Squares, log_losses
from .paths import PENALTIES, Paths

_BATCH_ENTRIES = 1e7  # in the rows of the folds that advance together
_TIE = 1e-10  # errors that differ by this share of the largest are equal, and the smaller model wins
_FINAL_TOL, _RANK_TOL = 1e-12, 1e-10
_DUST = 100  # a term that moves the fit by no more than this many roundings of the target is not selected
_MOST_SPREAD = 1e150  # of a target, and its inverse the least: errors are squared and summed
_RESTART_WORK, _MOST_RESTARTS = 3e8, 4000


class Model(NamedTuple):
    size: int
    slopes: np.ndarray  # (outputs, terms), in the data's units
    constants: np.ndarray
    fronts: Fronts  # in standardised units


def _batches(data: Rows, layout: Layout) -> Iterator[tuple[np.ndarray, Designs]]:
    """The folds in turn, and as the last of them all the rows."""
    weights, (count, terms) = np.vstack([data.training, data.weights]), data.X.shape
    together = 1 if paths.is_wide(terms) else within(_BATCH_ENTRIES, count * terms, 1, len(weights))
    for folds in np.split(np.arange(len(weights)), np.arange(together, len(weights), together)):
        yield folds, Designs(data.X, data.y, weights[folds], layout)


def _in_own_units(designs: Designs, fits: Fits) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For lanes of one fold: the terms that any uses, their slopes (k, outputs, terms), and the constants."""
    terms, place = np.unique(fits.index, return_inverse=True)
    coef = np.zeros((len(fits.fold), len(terms), fits.coef.shape[2]))
    coef[np.arange(len(coef))[:, None], place.reshape(fits.index.shape)] = fits.coef
    terms, fold = terms[terms < designs.layout.padding - 1], fits.fold[0]
    slopes = coef[:, : len(terms)].mT / designs.scales[fold][terms]
    return terms, slopes, fits.coef[:, 0] - slopes @ designs.centres[fold][terms]


def _errors(data: Rows, fold: int, designs: Designs, grid: Fits, classes: bool) -> np.ndarray:
    """The weighted sum of each lane's losses on its fold's held-out rows."""
    (terms, slopes, constants), held = _in_own_units(designs, grid), np.flatnonzero(data.held_out[fold])
    total, flat = np.zeros(len(slopes)), slopes.reshape(constants.size, len(terms))
    for part in dense_batches(len(held), constants.size):
        own, targets = held[part], data.y[held[part]].T
        scores = (data.X[own][:, terms] @ flat.T).T.reshape(*constants.shape, -1) + constants[..., None]
        losses = log_losses(scores, targets)[0] if classes else ((scores - targets) ** 2).sum(axis=1)
        total += losses @ data.held_out[fold, own]
    return total


def _unpenalised(loss: Loss, best: Fits, noise: np.ndarray) -> Fits:
    """Least squares from the rows themselves, without the units whose part in the fit is within the `noise`."""
    roots, unit = np.sqrt(loss.shares[best.fold[0]]), loss.layout.unit[best.index[0]]
    basis, columns = np.linalg.qr((loss.gathered(best)[0] * roots).T)
    targets = basis.T @ (loss.targets[best.fold[0]] * roots).T

    def solved(kept: np.ndarray) -> np.ndarray:
        coef = np.zeros_like(best.coef[0])
        coef[kept] = np.linalg.lstsq(columns[:, kept], targets, rcond=_RANK_TOL)[0]
        return coef

    whole = solved(kept := best.index[0] < loss.layout.padding)
    for each in dict.fromkeys(unit[np.argsort(np.abs(whole).max(axis=1))].tolist()):
        fewer = kept & (unit != each)
        if each < loss.layout.padding and (np.linalg.norm(columns @ (solved(fewer) - whole), axis=0) <= noise).all():
            kept = fewer
    return best._replace(coef=solved(kept)[None])


def _level_and_scale(data: Rows) -> tuple[Any, float]:
    """Each target's mean, and one deviation for them all."""
    level = np.average(data.y, axis=0, weights=data.weights)
    if (spread := np.abs(data.y - level).max()) and not 1 / _MOST_SPREAD < spread < _MOST_SPREAD:
        raise ValueError(f"y varies by {spread:.3g}, whose square does not fit in a float. Give it in other units.")
    return level, float(np.sqrt(np.average((data.y - level) ** 2, axis=0, weights=data.weights).mean())) or 1.0


def choose(data: Rows, layout: Layout, most: int, classes: bool, rng: np.random.Generator) -> Model:
    """For `classes`, y is one column of 0 and 1, or one-hot."""
    level, scale = (0, 1.0) if classes else _level_and_scale(data)
    noise = _DUST * np.finfo(float).eps * np.abs(data.y).max(axis=0) / scale
    data, errors = data._replace(y=(data.y - level) / scale), np.zeros(most * len(PENALTIES))
    for folds, designs in _batches(data, layout):
        search = Paths(designs, LogLoss if classes else Squares)
        every = paths.stacked(search.grown(most), layout.padding)
        for place, fold in enumerate(folds.tolist()):
            grid = rows(every, every.fold == place)
            if fold < len(data.held_out):
                errors += _errors(data, fold, designs, grid, classes)
    loss, lane = search.loss, len(errors) - 1
    if len(data.held_out):
        lane = int(np.argmax(errors <= errors.min() + _TIE * errors.max()))
    else:  # the least training loss is all that was asked for
        each = most**2 * len(loss.pool) * (loss.shares.shape[1] * loss.outputs**2 / 4 if classes else 1)
        best = paths.restarted(loss, rows(grid, [lane]), most, within(_RESTART_WORK, each, 0, _MOST_RESTARTS), rng)
        grid = paths.with_better(loss, grid, np.array([lane]), best)[0]
    fronts, grid = Fronts.of(loss, grid, level, scale)
    best = loss.fitted(rows(grid, [lane]), _FINAL_TOL)
    if not classes and not best.penalty[0]:
        best = _unpenalised(loss, best, noise)
    terms, (own,), (constants,) = _in_own_units(designs, best)
    slopes = np.zeros((len(own), data.X.shape[1]))
    slopes[:, terms] = scale * own
    return Model(lane // len(PENALTIES) + 1, slopes, level + scale * constants, fronts)
