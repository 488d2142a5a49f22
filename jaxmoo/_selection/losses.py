"""The two sources of derivatives: least squares from Gram matrices, and the log loss from the rows.

A lane minimises its fold's loss + penalty·½‖w‖² on one support. Both know only a pool of the terms.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._engine import assign, rows
from .._sets import qp
from .designs import Designs

_BLOCK_ENTRIES = 400_000  # of the rows that lanes gather at a time, which then stay in the processor's cache
_MOST_STEPS, _MOST_HALVINGS = 60, 20


class Fits(NamedTuple):
    """Lanes, in the order of their folds."""

    fold: np.ndarray
    penalty: np.ndarray
    index: Any  # (k, w) terms: those that are always in, the chosen units' in any order, and padding
    coef: np.ndarray  # (k, w, outputs)
    value: np.ndarray


class Expansion(NamedTuple):
    """The penalised loss to second order. All outputs share one Hessian."""

    gradient: np.ndarray  # (k, outputs, pool), off the support
    rows: np.ndarray  # (k, w, pool) of the Hessian, without the penalty
    diagonal: np.ndarray  # (k, pool), likewise


class Loss:
    least_penalty: float  # keeps a support of dependent terms, or of classes that it separates, solvable
    tries: int  # moves that are fitted for each lane, since a prediction may mislead

    def __init__(self, designs: Designs, pool: np.ndarray) -> None:
        self.layout, self.pool, self.outputs = designs.layout, pool, designs.targets.shape[2]
        self.columns, self.shares = designs.columns(pool), designs.shares
        self.targets = np.ascontiguousarray(designs.targets.mT)  # (folds, outputs, rows)
        self.place = np.zeros(len(self.layout.unit), int)
        self.place[pool] = np.arange(len(pool))

    def ridge(self, fits: Fits) -> np.ndarray:
        """(k, w) what is added to the Hessian's diagonal."""
        padding, own = self.layout.padding, np.maximum(fits.penalty, self.least_penalty)[:, None]
        return np.where(fits.index < padding - 1, own, fits.index == padding)

    def penalised(self, fits: Fits) -> np.ndarray:
        return np.einsum("kw,kwo,kwo->k", self.ridge(fits), fits.coef, fits.coef) / 2

    def gathered(self, fits: Fits) -> np.ndarray:
        """(k, w, rows)."""
        return self.columns[fits.fold[:, None], self.place[fits.index]]

    def fitted(self, fits: Fits, tol: float) -> Fits:
        """The lanes at their minimisers, from their coefficients as a start."""
        raise NotImplementedError

    def losses(self, fits: Fits) -> np.ndarray:
        """(k,) without the penalty."""
        raise NotImplementedError

    def expansion(self, fits: Fits) -> Expansion:
        raise NotImplementedError

    def residuals(self, fits: Fits) -> np.ndarray:
        """(k, outputs, rows) the slopes of the loss in the scores, up to a factor."""
        raise NotImplementedError


class Squares(Loss):
    """The mean over the outputs of the squared error. The targets should be centred and of size 1."""

    least_penalty, tries = 1e-12, 1

    def __init__(self, designs: Designs, pool: np.ndarray) -> None:
        super().__init__(designs, pool)
        weighted = self.columns * (2 / self.outputs * self.shares[:, None])
        self._gram, self._pull = weighted @ self.columns.mT, weighted @ self.targets.mT
        self._diagonal = qp.diagonal(self._gram).copy()
        self._level = np.einsum("fr,for,for->f", self.shares, self.targets, self.targets) / self.outputs

    def of_fold(self, fold: int) -> "Squares":
        """One fold's Gram matrix, as fold 0, without any rows."""
        own, one = copy.copy(self), [fold]
        own._gram, own._pull, own._diagonal = self._gram[one], self._pull[one], self._diagonal[one]
        own._level = self._level[one]
        del own.columns, own.shares, own.targets
        return own

    def _system(self, fits: Fits) -> tuple[np.ndarray, np.ndarray]:
        place, count = self.place[fits.index], len(self.pool)
        row = fits.fold[:, None] * count + place
        return self._gram.take(row[:, :, None] * count + place[:, None]), self._pull.reshape(-1, self.outputs)[row]

    def fitted(self, fits: Fits, tol: float) -> Fits:
        hessian, pull = self._system(fits)
        qp.diagonal(hessian)[...] += self.ridge(fits)
        coef = np.linalg.solve(hessian, pull)
        return fits._replace(coef=coef, value=self._level[fits.fold] - np.einsum("kwo,kwo->k", coef, pull) / 2)

    def losses(self, fits: Fits) -> np.ndarray:
        hessian, pull = self._system(fits)
        return np.maximum(
            self._level[fits.fold] + np.einsum("kwo,kwo->k", fits.coef, hessian @ fits.coef / 2 - pull), 0
        )

    def expansion(self, fits: Fits) -> Expansion:
        own = self._gram[fits.fold[:, None], self.place[fits.index]]
        return Expansion(fits.coef.mT @ own - self._pull[fits.fold].mT, own, self._diagonal[fits.fold])

    def residuals(self, fits: Fits) -> np.ndarray:
        return (fits.coef.mT @ self.gathered(fits) - self.targets[fits.fold]) * self.shares[fits.fold, None]


def log_losses(scores: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's loss (…, rows), and the chances (…, outputs, rows). One output is the log-odds of a target of 1."""
    if scores.shape[-2] == 1:
        tail = np.exp(-np.abs(scores))
        losses = np.log1p(tail) + (np.maximum(scores, 0) - targets * scores)
        return losses[..., 0, :], np.where(scores > 0, 1, tail) / (1 + tail)
    scores = scores - scores.max(axis=-2, keepdims=True)
    whole = (chances := np.exp(scores)).sum(axis=-2, keepdims=True)
    return np.log(whole[..., 0, :]) - (targets * scores).sum(axis=-2), chances / whole


class LogLoss(Loss):
    """Logistic regression, or a softmax. Its moves are predicted with each row's mean curvature over the classes."""

    least_penalty, tries = 1e-9, 2

    def _blocks(self, fits: Fits) -> Iterator[slice]:
        most = max(1, _BLOCK_ENTRIES // (fits.index.shape[1] * self.outputs * self.shares.shape[1]))
        return (slice(first, first + most) for first in range(0, len(fits.fold), most))

    def _evaluated(self, fits: Fits, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        losses, chances = log_losses(fits.coef.mT @ columns, self.targets[fits.fold])
        return np.einsum("kr,kr->k", losses, self.shares[fits.fold]), chances

    def _step(self, fits: Fits, columns: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's, and what it promises."""
        (k, width, outputs), shares, ridge = fits.coef.shape, self.shares[fits.fold, None], self.ridge(fits)
        gradient = ((chances - self.targets[fits.fold]) * shares) @ columns.mT + ridge[:, None] * fits.coef.mT
        if outputs == 1:
            hessian = (columns * (shares * chances * (1 - chances))) @ columns.mT
        else:
            spread = (chances[:, :, None] * columns[:, None]).reshape(k, outputs * width, -1)
            hessian = -(weighted := spread * shares) @ spread.mT
            blocks = np.einsum("kaiaj->kaij", hessian.reshape(k, outputs, width, outputs, width))
            blocks += (weighted @ columns.mT).reshape(blocks.shape)
        # A softmax is the same if all its constants rise together.
        qp.diagonal(hessian)[...] += np.tile(np.maximum(ridge, self.least_penalty), outputs)
        step = np.linalg.solve(hessian, -gradient.reshape(k, -1, 1)).reshape(gradient.shape)
        return step.mT, -np.einsum("kow,kow->k", step, gradient) / 2

    def _newton(self, fits: Fits, tol: float) -> Fits:
        columns, ended = self.gathered(fits), fits._replace(coef=fits.coef.copy(), value=fits.value.copy())
        losses, chances = self._evaluated(fits, columns)
        fits, places = fits._replace(value=losses + self.penalised(fits)), np.arange(len(losses))
        for _ in range(_MOST_STEPS):
            step, promise = self._step(fits, columns, chances)
            # A step that promises little is taken unseen, since the model is then nearly exact.
            ended.coef[places], ended.value[places] = fits.coef, fits.value
            last = promise <= tol * np.minimum(fits.value, 1)
            ended.coef[places[last]] += step[last]
            ended.value[places[last]] -= promise[last]
            if last.all():
                break
            if last.any():
                fits, places, columns, step = rows(fits, ~last), places[~last], columns[~last], step[~last]
            trial = fits._replace(coef=fits.coef + step)
            losses, chances = self._evaluated(trial, columns)
            trial = trial._replace(value=losses + self.penalised(trial))
            for _ in range(_MOST_HALVINGS):
                if not (worse := np.flatnonzero(trial.value > fits.value * (1 + 1e-12))).size:
                    break
                trial.coef[worse] = (trial.coef[worse] + fits.coef[worse]) / 2
                losses, chances[worse] = self._evaluated(own := rows(trial, worse), columns[worse])
                trial.value[worse] = losses + self.penalised(own)
            fits = trial
        return ended

    def fitted(self, fits: Fits, tol: float) -> Fits:
        ended = rows(fits, np.arange(len(fits.fold)))
        for block in self._blocks(fits):
            assign(ended, block, self._newton(rows(fits, block), tol))
        return ended

    def losses(self, fits: Fits) -> np.ndarray:
        blocks = (rows(fits, block) for block in self._blocks(fits))
        return np.concatenate([self._evaluated(own, self.gathered(own))[0] for own in blocks])

    def expansion(self, fits: Fits) -> Expansion:
        (k, width), count, outputs = fits.index.shape, len(self.pool), self.outputs
        result = Expansion(np.empty((k, outputs, count)), np.empty((k, width, count)), np.empty((k, count)))
        for fold in np.unique(fits.fold).tolist():
            places, pool, shares = np.flatnonzero(fits.fold == fold), self.columns[fold], self.shares[fold]
            lanes, squares = rows(fits, places), pool * pool
            for block in self._blocks(lanes):
                columns = self.gathered(own := rows(lanes, block))
                chances = self._evaluated(own, columns)[1]
                curvature = shares * (chances * (1 - chances)).sum(axis=1) / max(outputs - 1, 1)
                both = np.hstack([(chances - self.targets[fold]) * shares, columns * curvature[:, None]])
                both = (both.reshape(-1, len(shares)) @ pool.T).reshape(len(both), -1, count)
                assign(result, places[block], (both[:, :outputs], both[:, outputs:], curvature @ squares.T))
        return result

    def residuals(self, fits: Fits) -> np.ndarray:
        chances = self._evaluated(fits, self.gathered(fits))[1]
        return (chances - self.targets[fits.fold]) * self.shares[fits.fold, None]
