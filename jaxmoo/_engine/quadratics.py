"""Outputs that are provably quadratic, as arrays on the host."""

from typing import NamedTuple

import numpy as np


class Quadratics(NamedTuple):
    """Output j is constant_j + slope_j·x + ½ xᵀ H_j x. A last variable, which changes nothing, serves as padding."""

    constant: np.ndarray  # (outputs,)
    slope: np.ndarray  # (outputs, n + 1)
    curved: np.ndarray  # (c,) the outputs that are not linear
    hessians: np.ndarray  # (c, n + 1, n + 1)

    @classmethod
    def of(cls, constant: np.ndarray, slope: np.ndarray, hessians: np.ndarray) -> "Quadratics":
        curved = np.flatnonzero(hessians.any(axis=(1, 2)))
        return cls(constant.copy(), np.pad(slope, ((0, 0), (0, 1))), curved, np.pad(hessians[curved], (0, 1))[:-1])

    def rescaled(self, x_scale: np.ndarray, scale: np.ndarray) -> "Quadratics":
        """Of x / x_scale, with each output divided by its `scale`."""
        x_scale = np.append(x_scale, 0)
        hessians = self.hessians * (x_scale / scale[self.curved, None])[..., None] * x_scale
        return Quadratics(self.constant / scale, self.slope * x_scale / scale[:, None], self.curved, hessians)
