"""Branch and bound. A node keeps a bound for each row of weights, and is closed once those cover every corner."""

import dataclasses
import heapq
import itertools
from typing import Any

import numpy as np

from .._engine import Cloud, Engine, rows, within
from .._local import starting
from .bounds import Iterate, Lane, Result, node_bounds
from .convexity import refuse_tangent
from .incumbent import Incumbent
from .relaxations import Relaxations

OPEN, OUT, IN, POSITIVE, NEGATIVE = range(5)

_MEMORY = 2e8  # bytes of waiting nodes, past which the tree is searched depth first
_ROUND_WORK = 3e8  # of the nodes that are split in one round
_WEIGHTS_IN_A_NODE = 5
_ITERATIONS, _HARD_ITERATIONS = 10, 40  # from a parent's iterate: for quadratics alone, and for all else
_THOROUGH = 6  # times as many, at the root and in a leaf
_LEAF_STIFFNESS = 1, 1, 4, 32, 4, 256, 16, 1  # in each turn: kinks, linear ends and empty leaves need stiff steps
_LEAF_TURNS = len(_LEAF_STIFFNESS) - 2
_TRIAL_STIFFNESS = 1.0, 6.0, 36.0  # too little diverges, and a few times too much only slows
_ROUNDED = 4  # relaxed points that are tried as supports in a round


@dataclasses.dataclass(eq=False)
class Node:
    state: np.ndarray  # (n,) each variable's: OPEN, OUT and so on
    bounds: np.ndarray  # (weights,)
    iterates: dict[int, Any]  # for some weights, a batch of iterates and the row in it
    version: int = -1  # of the front that the next four belong to
    corners: Any = None  # those that are not covered
    closest: Any = None  # for each of those, the weight that comes closest to covering it
    slack: Any = None  # and by how much it fails
    gap: float = np.inf
    turns: int = 0  # as a leaf
    depth: int = 0


class Tree:
    """`gap` is true after every round, and also if one is cut short."""

    def __init__(
        self, engine: Engine, relaxations: Relaxations, incumbent: Incumbent, target: float, plain: bool
    ) -> None:
        self._engine, self._relaxations, self._incumbent, self._target = engine, relaxations, incumbent, target
        feasible, n, self._count = engine.feasible, engine.n, len(relaxations.each.rho)
        self._iterations = _ITERATIONS if plain else _HARD_ITERATIONS
        work = self._iterations * (2 * engine.cost + 2 * n * n + 200 * n)
        self._batch = within(_ROUND_WORK, 2 * _WEIGHTS_IN_A_NODE * work, least=4, most=64)
        self._chunk = engine.chunk(32, _THOROUGH * work, 4 * n * n + 4 * engine.program.cost()[1])
        self._most_waiting = _MEMORY / (8 * (4 * _WEIGHTS_IN_A_NODE * n + self._count) + 5000)
        self._counted = feasible.unit < len(feasible.members)
        forced = np.append(feasible.per_unit(feasible.forced) > 0, False)[feasible.unit]
        decided = forced | (~self._counted & (feasible.least == 0))
        state = np.where(feasible.low == feasible.high, np.where(decided, IN, OUT), np.where(decided, IN, OPEN))
        state = np.where((state == OUT) & feasible.grouped, OPEN, state).astype(np.int8)
        self._order = itertools.count()
        self._waiting: list[tuple[float, int, Node]] = []
        self._deep: list[Node] = []
        self._busy = [Node(state, np.full(self._count, -np.inf), {})]
        self._closed_gap, self._stiffness = 0.0, np.ones(self._count)
        self.nodes = 0

    @property
    def finished(self) -> bool:
        return not (self._waiting or self._deep or self._busy)

    def rough_gap(self) -> float:
        """For the progress line."""
        waiting = [node.gap for node in (*self._deep, *self._busy)] + [-entry[0] for entry in self._waiting[:1]]
        return max([self._closed_gap, *waiting])

    def shortfalls(self) -> np.ndarray:
        """For each corner of the front as it now is, how far below it a feasible point may lie."""
        nodes = [*(node for _, _, node in self._waiting), *self._deep, *self._busy]
        worst = self._incumbent.closed_shortfalls()
        for node in nodes:
            if node.version != self._incumbent.version:
                self._assess(node)
            if node.closest is None:
                return np.full_like(worst, np.inf)
            worst[node.corners] = np.maximum(worst[node.corners], node.slack)
        return np.maximum(worst, self._target if nodes else 0)

    def advance(self) -> None:
        """Bound one batch of nodes, and round some of their points."""
        if not self._busy:
            self._busy = self._next()
        nodes = self._busy
        if not nodes:
            return
        if not self.nodes and not self._relaxations.exact:
            self._calibrate(nodes[0])
        thorough = [node for node in nodes if node.turns or not node.depth]
        promising = []
        for part, factor in (thorough, _THOROUGH), ([node for node in nodes if node.depth and not node.turns], 1):
            promising += self._bound(part, factor) if part else []
        self.nodes += len(nodes)
        for node in nodes:
            self._file(node)
        self._busy = []
        if promising := sorted(promising, key=lambda entry: -entry[0])[: _ROUNDED * (1 + 4 * bool(thorough))]:
            _, points, weights = zip(*promising)
            self._incumbent.offer(np.array(points)[:, : self._engine.n], np.array(weights))

    def _assess(self, node: Node) -> None:
        incumbent, known = self._incumbent, np.flatnonzero(node.bounds > -np.inf)
        corners = node.corners if node.version == incumbent.version else None
        if len(known):
            slack = incumbent.slack(node.bounds[known], known, corners)
            least = slack.min(axis=0)
            alive = np.flatnonzero(least > self._target)
            node.corners, node.closest = (
                alive if corners is None else corners[alive],
                known[slack[:, alive].argmin(axis=0)],
            )
            node.version, node.slack, node.gap = incumbent.version, least[alive], float(least.max(initial=0))

    def _file(self, node: Node) -> None:
        if node.gap <= self._target or node.turns > _LEAF_TURNS:
            self._closed_gap = max(self._closed_gap, node.gap)
            self._incumbent.close(max(node.gap, self._target))
        elif len(self._waiting) < self._most_waiting:
            heapq.heappush(self._waiting, (-node.gap, next(self._order), node))
        else:
            self._deep.append(node)

    def _next(self) -> list[Node]:
        """The children of the nodes with the widest gaps."""
        children: list[Node] = []
        self._busy = children
        while len(children) < 2 * self._batch and (self._deep or self._waiting):
            node = self._deep[-1] if self._deep else self._waiting[0][2]
            if node.version != self._incumbent.version:
                self._assess(node)
            new = self._split(node) if node.gap > self._target else None
            children += new or []
            self._deep.pop() if self._deep else heapq.heappop(self._waiting)
            if new is None:
                self._file(node)
        return children

    def _room(self, state: np.ndarray) -> int:
        feasible = self._engine.feasible
        return int(feasible.s - (feasible.per_unit(state >= IN) > 0).sum())

    def _split(self, node: Node) -> list[Node]:
        feasible, state, room = self._engine.feasible, node.state, self._room(node.state)
        crowded = (feasible.per_unit(state == OPEN) > 0).sum() > room
        undecided = (state == OPEN) & ((self._counted & crowded) | (feasible.least > 0))
        sizes = sum(
            (np.abs(batch.sparse[row, : len(state)]) for batch, row in node.iterates.values()), np.zeros(len(state))
        )
        if not undecided.any():  # a convex piece: its own front may be missing, or else its bounds need more work
            if node.turns == 1 and node.iterates:
                batch, row = next(iter(node.iterates.values()))
                self._trace(state, batch.sparse[row, : len(state)])
            return [dataclasses.replace(node, turns=node.turns + 1, bounds=node.bounds.copy())]
        i = int(np.argmax(np.where(undecided, sizes, -1)))
        members = (feasible.unit == feasible.unit[i]) if self._counted[i] else np.arange(len(state)) == i
        signs = [sign for sign, wall in ((POSITIVE, feasible.high[i]), (NEGATIVE, -feasible.low[i])) if wall > 0]
        children = []
        for choice in [OUT, *(signs if feasible.least[i] > 0 else [IN])]:
            new = np.where(members, choice, state).astype(np.int8)
            if choice != OUT and room - self._counted[i] == 0:
                new[(new == OPEN) & self._counted] = OUT
            children.append(dataclasses.replace(node, state=new, bounds=node.bounds.copy(), depth=node.depth + 1))
        return children

    def _trace(self, state: np.ndarray, x: np.ndarray) -> None:
        """Tiny values make the projection keep every variable of the piece."""
        feasible = self._engine.feasible
        filler = 1e-9 * np.where(feasible.high > 0, 1, -1)
        index, z = starting.project(self._engine, np.where(state == OUT, 0, np.where(x == 0, filler, x))[None])
        self._incumbent.trace(Cloud(index, z, np.full((1, self._engine.m), np.nan, z.dtype)))

    def _weights(self, node: Node, thorough: bool) -> list[int]:
        """Those that come closest to covering the living corners. By turns, their neighbours, which may come closer."""
        if node.closest is None or thorough:
            return list(range(self._count))
        closest = np.flatnonzero(np.bincount(node.closest))
        spread = closest[
            np.linspace(0, len(closest) - 1, min(len(closest), _WEIGHTS_IN_A_NODE)).round().astype(int)
        ].tolist()
        beside = spread[0] - 1 if node.depth % 2 else spread[-1] + 1
        return spread + [beside] * (0 <= beside < self._count)

    def _boxes(self, nodes: list[Node]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each node's low and high bounds, and a mask of its open variables."""
        own, state, least = self._relaxations, np.array([node.state for node in nodes]), self._engine.feasible.least
        low = np.where(state == OUT, 0, np.where(state == POSITIVE, least, own.low))
        high = np.where(state == OUT, 0, np.where(state == NEGATIVE, -least, own.high))
        return low, high, state == OPEN

    def _calibrate(self, root: Node) -> None:
        """Where the metric is only a guess, each weight takes the stiffness that bounds the root best."""
        best = np.full(self._count, -np.inf)
        for factor in _TRIAL_STIFFNESS:
            bound = self._relaxed([root], [list(range(self._count))], np.full(self._count, factor), _THOROUGH).bound
            self._stiffness = np.where(bound > best + self._target, factor, self._stiffness)
            best = np.maximum(best, bound)

    def _relaxed(self, nodes: list[Node], chosen: list[list[int]], stiffness: np.ndarray, factor: int) -> Result:
        """One lane for each of each node's chosen weights."""
        own, boxes = self._relaxations, self._boxes(nodes)
        owner, weight = np.repeat(np.arange(len(nodes)), list(map(len, chosen))), np.concatenate(chosen)
        room = np.array([self._room(node.state) for node in nodes])
        starts = [node.iterates.get(w, (own.start, w)) for node, its in zip(nodes, chosen) for w in its]
        iterate = Iterate(*(np.array([batch[part][row] for batch, row in starts]) for part in range(len(own.start))))
        factors = stiffness[weight] * np.take(_LEAF_STIFFNESS, [node.turns for node in nodes])[owner]
        low, high, is_open = (part[owner] for part in boxes)
        lanes = Lane(low, high, is_open, room[owner], rows(own.each, weight).stiffened(factors), iterate)
        settings = own.settings._replace(iterations=factor * self._iterations)
        result: Result = self._engine.map(node_bounds, settings, lanes, self._chunk)
        if (result.excess > 0).any():
            refuse_tangent("The problem")
        return result

    def _bound(self, nodes: list[Node], factor: int) -> list[tuple[float, np.ndarray, int]]:
        """Raise the nodes' bounds, and give each living one's gap, a relaxed point and its weight."""
        chosen = [self._weights(node, factor > 1) for node in nodes]
        result = self._relaxed(nodes, chosen, self._stiffness, factor)
        empty, promising, first = self._out_of_reach(*self._boxes(nodes)[:2]), [], 0
        for node, its, nothing in zip(nodes, chosen, empty):
            part, first = slice(first, first + len(its)), first + len(its)
            node.bounds[its] = np.maximum(node.bounds[its], result.bound[part])
            node.bounds[:] = np.inf if nothing else node.bounds
            self._assess(node)
            if node.gap > self._target:
                batch = rows(result.iterate, np.arange(part.start, part.stop))
                node.iterates = {w: (batch, row) for row, w in enumerate(its)}
                living = np.flatnonzero(np.isin(its, [] if node.closest is None else node.closest))
                for row in living if factor > 1 else living[len(living) // 2 :][:1]:
                    promising.append((node.depth + node.gap, batch.sparse[row], its[row]))
        return promising

    def _out_of_reach(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """A mask of the nodes whose variables cannot sum to the total."""
        feasible = self._engine.feasible
        if feasible.total is None:
            return np.zeros(len(low), bool)
        slack = self._engine.eps**0.5 * (1 + abs(feasible.total))
        return (low.sum(axis=1) > feasible.total + slack) | (high.sum(axis=1) < feasible.total - slack)
