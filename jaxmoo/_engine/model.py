"""What a kernel sees of a problem: the scaled objectives, and their derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._program import Program

_FEW_OUTPUTS = 4  # past this, the Hessian's forward passes give the Jacobian more cheaply than reverse ones

OTHER_OFFSET = 256.0
"""A second distance to keep from a root's 0, in units of the first. A true derivative is the same at both."""


def agreed(result: Any, other: Any, xp: Any) -> Any:
    """A derivative, with NaN where it depends on the offset."""
    return xp.where(xp.abs(other - result) <= 1e-2 * xp.abs(result), result, xp.nan)


class Objectives(NamedTuple):
    """F on some of the variables, or all: (w,) -> (m,)."""

    function: Callable[[Array, float], Array]
    program: Program

    def values(self, z: Array) -> Array:
        """(m,)."""
        return self.function(z, 0)

    def _off_zero(self, z: Array) -> Array:
        return self.function(z, 1)

    def offset_by(self, factor: Any) -> "Objectives":
        """With derivatives taken that many times further from a root's 0."""
        return self._replace(function=lambda z, offset: self.function(z, factor * offset if offset else 0))

    def regular(self, derivative: Callable[["Objectives"], Array]) -> Array:
        """A derivative, with NaN where it is truly infinite or undefined, and so depends on the smoothing."""
        result = derivative(self)
        if not self.program.steep:
            return result
        other = derivative(self.offset_by(OTHER_OFFSET))
        return agreed(result, other, jnp)

    def jacobian(self, z: Array) -> tuple[Array, Array]:
        """Values (m,) and Jacobian (m, w)."""
        if self.program.gradient == "reverse":
            f, pull = jax.vjp(self._off_zero, z)
            jacobian = self._each(pull, jnp.eye(len(f), dtype=z.dtype))[0]
        else:
            jacobian, f = jax.jacfwd(lambda z: (self._off_zero(z),) * 2, has_aux=True)(z)
        return self.values(z) if self.program.steep else f, jacobian

    def _each(self, function: Callable[[Array], Any], rows: Array) -> Any:
        return jax.lax.map(function, rows) if self.program.habits.solitary else jax.vmap(function)(rows)

    def expansion(self, z: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Values, Jacobian and the Hessian of weights·F, from one pass where the program allows."""
        if (self.program.gradient, self.program.hessian) != ("reverse", "forward"):
            return *self.jacobian(z), self.hessian(z, weights)

        if len(weights) > _FEW_OUTPUTS and self.program.has_tangents:

            def both(z: Array) -> tuple[Array, Array]:
                f, pull = jax.vjp(self._off_zero, z)
                return f, pull(weights)[0]

            along = jax.vmap(lambda v: jax.jvp(both, (z,), (v,)), out_axes=(None, (1, 0)))
            (f, _), (jacobian, hessian) = along(jnp.eye(len(z), dtype=z.dtype))
            return self.values(z) if self.program.steep else f, jacobian, hessian

        def gradient(z: Array) -> tuple[Array, Any]:
            f, pull = jax.vjp(self._off_zero, z)
            return pull(weights)[0], (f, pull)

        def row(direction: Array) -> tuple[Any, ...]:
            return jax.jvp(gradient, (z,), (direction,), has_aux=True)[1:]

        hessian, (f, pull) = jax.vmap(row, out_axes=(0, None))(jnp.eye(len(z), dtype=z.dtype))
        jacobian = jax.vmap(pull)(np.eye(len(f), dtype=z.dtype))[0]
        return self.values(z) if self.program.steep else f, jacobian, hessian

    def gradient(self, z: Array, weights: Array) -> Array:
        """The gradient (w,) of weights·F."""
        derive: Callable[..., Callable[..., Array]] = jax.grad if self.program.gradient == "reverse" else jax.jacfwd
        return derive(lambda z: weights @ self._off_zero(z))(z)

    def weighed_gradient(self, z: Array, weigh: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The values, a tiny step off any root's 0, and the gradient for the weights that they call for."""
        if self.program.gradient != "reverse":
            f, jacobian = self.jacobian(z)
            return f, weigh(f) @ jacobian
        f, pull = jax.vjp(self._off_zero, z)
        return f, pull(weigh(f))[0]

    def curvature(self, z: Array, weights: Array) -> Callable[[Array], Array]:
        """v -> Hv, for the Hessian H of weights·F."""

        def gradient(z: Array) -> Array:
            return self.gradient(z, weights)

        def difference(v: Array) -> Array:
            size = jnp.abs(v).max()
            step = jnp.finfo(z.dtype).eps ** (1 / 3) * (1 + jnp.abs(z).max()) / jnp.where(size > 0, size, 1)
            ahead, behind = self._each(gradient, jnp.stack([z + step * v, z - step * v]))
            return (ahead - behind) / (2 * step)

        if self.program.hessian == "forward":
            return lambda v: jax.jvp(gradient, (z,), (v,))[1]
        if self.program.hessian == "reverse":
            return lambda v: jax.vjp(gradient, z)[1](v)[0]
        return difference

    def hessian(self, z: Array, weights: Array) -> Array:
        """The Hessian (w, w) of weights·F. Only for a support or a shortlist, never for all of a large n."""
        return self._each(self.curvature(z, weights), jnp.eye(len(z), dtype=z.dtype))


class Arrays(NamedTuple):
    """The traced part of a model. Kernels minimise F(x_scale·x) / f_scale."""

    data: tuple[Array, ...]
    x_scale: Array
    f_scale: Array
    kink_sizes: tuple[Array, ...]
    row_scale: Array  # of the constraints' values


class Model(NamedTuple):
    """A program joined to its arrays inside a kernel."""

    program: Program
    arrays: Arrays

    def joint(self) -> "Model":
        """With the values of the user's constraints, if any, after the objectives."""
        if self.program.joint is None:
            return self
        scale = jnp.concatenate([self.arrays.f_scale, self.arrays.row_scale])
        return Model(self.program.joint, self.arrays._replace(f_scale=scale))

    def blurred(self, blur: Any) -> "Model":
        """With each kink smoothed over this share of the size of what it acts on."""
        if self.program.smooth is None:
            return self
        widths = ((blur * size).astype(size.dtype) for size in self.arrays.kink_sizes)
        return Model(self.program.smooth, self.arrays._replace(data=(*self.arrays.data, *widths)))

    def whole(self) -> Objectives:
        """F on all variables, and on their padding, which it ignores."""
        program, own = self.program, self.arrays
        return Objectives(
            lambda x, offset: program.dense(own.data, x[: program.n] * own.x_scale, offset) / own.f_scale, program
        )

    def on(self, index: Array) -> Objectives:
        """F on the variables at `index` (w,), the rest being 0."""
        own = self.arrays
        function, scale = self.program.restrict(own.data, index), own.x_scale.at[index].get(mode="clip")
        return Objectives(lambda z, offset: function(z * scale, offset) / own.f_scale, self.program)
