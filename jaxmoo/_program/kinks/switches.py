"""Kinks that are written as a choice: `where(r > 0, r, 0)`, `(τ − (r < 0)) * r`, `sign(r) * r`.

A choice between p and q on the sign of c is a kink if p − q is a fixed multiple of c. Any other is a jump, a guard or
already smooth, and stays as it is.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..operations import Op

Form = dict[int | None, Any]
"""An affine function: the coefficient of each value that is not affine itself, and under None the constant."""

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}


class Switch(NamedTuple):
    """An operation that equals scale·otherwise + factor·max(above − below, 0), in slots; `below` may be None for 0."""

    above: int
    below: int | None
    otherwise: int
    scale: Any
    factor: Any


def _sum(first: Form, second: Form, sign: float) -> Form:
    return {key: first.get(key, 0.0) + sign * second.get(key, 0.0) for key in first | second}


def _ratio(form: Form, base: Form) -> Any:
    """The fixed array that `base` must be multiplied by to give `form`, or None."""
    key = next((key for key, value in base.items() if key is not None and np.all(value)), None)
    if key is None:
        return None
    ratio = form.get(key, 0.0) / base[key]
    same = all(np.allclose(form.get(k, 0.0), ratio * base.get(k, 0.0), rtol=1e-6, atol=0) for k in form | base)
    return ratio if same and np.isfinite(ratio).all() else None


class Switches:
    """Looks back from an operation through those that made its inputs."""

    def __init__(self, ops: Sequence[Op], fixed: Mapping[int, Any]) -> None:
        self._makers, self._fixed = {slot: op for op in ops for slot in op.outputs}, fixed
        self._forms: dict[int, Form] = {}

    def _form(self, slot: int) -> Form:
        if slot in self._fixed:
            return {None: np.asarray(self._fixed[slot], float)}
        if slot not in self._forms:
            self._forms[slot] = self._expanded(self._makers.get(slot)) or {slot: 1.0}
        return self._forms[slot]

    def _expanded(self, op: Op | None) -> Form | None:
        if op is None or not op.takes or not op.takes[0].inexact:
            return None
        if op.name in ("add", "sub"):
            return _sum(self._form(op.inputs[0]), self._form(op.inputs[1]), 1 if op.name == "add" else -1)
        if op.name in ("neg", "convert_element_type", "copy"):
            return _sum({}, self._form(op.inputs[0]), -1 if op.name == "neg" else 1)
        for side in {"mul": (0, 1), "div": (1,)}.get(op.name, ()):
            if (factor := self._fixed.get(op.inputs[side])) is not None:
                factor = factor if op.name == "mul" else 1 / factor
                return {key: value * factor for key, value in self._form(op.inputs[1 - side]).items()}
        return None

    def _test(self, slot: int) -> tuple[int, int] | None:
        """The slots (above, below) of a comparison that holds where the first is larger."""
        op = self._makers.get(slot)
        if op is None or op.name not in _COMPARISONS or not op.takes[0].inexact:
            return None
        return op.inputs[:: _COMPARISONS[op.name]]  # type: ignore[return-value]

    def _step(self, slot: int) -> tuple[int, int | None, Any, Any] | None:
        """A value that is fixed on each side of a test: the test's slots, and the value where it holds and fails."""
        if (test := self._test(slot)) is not None:
            return *test, 1.0, 0.0
        if (op := self._makers.get(slot)) is None:
            return None
        if op.name == "sign":
            return op.inputs[0], None, 1.0, -1.0
        moving = [each for each in op.inputs if each not in self._fixed]
        passes = op.name in ("convert_element_type", "neg", "add", "sub", "mul", "select_n") and len(moving) == 1
        if not passes or (step := self._step(moving[0])) is None:
            return None

        def value(side: Any) -> Any:
            a, *rest = (np.asarray(self._fixed.get(each, side), float) for each in op.inputs)
            if op.name == "select_n":
                return np.where(a, rest[-1], rest[0])
            if rest:
                return {"add": np.add, "sub": np.subtract, "mul": np.multiply}[op.name](a, rest[0])
            return -a if op.name == "neg" else a

        return step[0], step[1], value(step[2]), value(step[3])

    def _difference(self, above: int, below: int | None) -> Form:
        return _sum(self._form(above), {} if below is None else self._form(below), -1)

    def of(self, op: Op) -> Switch | None:
        """The operation as a kink, if it is one."""
        if op.name == "select_n" and len(op.inputs) == 3 and (test := self._test(op.inputs[0])):
            factor = _ratio(self._difference(op.inputs[2], op.inputs[1]), self._difference(*test))
            return Switch(*test, op.inputs[1], 1.0, factor) if factor is not None and np.any(factor) else None
        for side in (0, 1) if op.name == "mul" else ():
            if (step := self._step(op.inputs[side])) is not None:
                above, below, holding, failing = step
                if (ratio := _ratio(self._form(op.inputs[1 - side]), self._difference(above, below))) is not None:
                    return Switch(above, below, op.inputs[1 - side], failing, ratio * (holding - failing))
        return None
