"""Independent answers by enumeration: every convex piece of the feasible set, each solved by SciPy or NumPy."""

import itertools

import jax.numpy as jnp
import moocore
import numpy as np
from scipy.optimize import minimize

import jaxmoo


def quadratics(x, args):
    return 0.5 * (args[0] @ x) @ x - args[1] @ x


def linear(x, slopes):
    return slopes @ x


def random_data(n, m, seed, kappa=10.0):
    rng = np.random.default_rng(seed)
    bases = [np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(m)]
    return np.array([(u * np.geomspace(1, kappa, n)) @ u.T for u in bases]), rng.uniform(-1, 1, (m, n))


def small_problem(seed=0, **options):
    """The shape that most tests share, so that its kernels compile once."""
    return jaxmoo.Problem(quadratics, 10, 3, args=random_data(10, 2, seed), **options)


def separable(x, args):
    target, weights = args
    return weights @ (jnp.sinh(x) - target) ** 2, x @ x


def wide_problem(n=200, s=70, **options):
    """One that gets first-order steps. Its first objective is least on the s targets that weigh most."""
    rng = np.random.default_rng(0)
    return jaxmoo.Problem(separable, n, s, args=(rng.normal(size=n), rng.uniform(0.5, 2, n)), **options)


def briefly(problem, rounds=6, **options):
    """The front after a few rounds."""
    count = itertools.count(1)
    return jaxmoo.solve(problem, callback=lambda _: next(count) == rounds, **options)


def pieces(n, s, bounds=(-np.inf, np.inf), total=None, min_size=0.0, groups=None, free=()):
    """(low, high) of every largest convex piece that has a point."""
    low, high, least = (np.broadcast_to(part, n).astype(float) for part in (*bounds, min_size))
    labels = np.arange(n) if groups is None else np.asarray(groups)
    counted = sorted({labels[i] for i in range(n) if i not in free})
    seen = set()
    for chosen in itertools.combinations(counted, min(s, len(counted))):
        options = []
        for i in range(n):
            zero = [(0.0, 0.0)] if low[i] <= 0 <= high[i] else []
            if i not in free and labels[i] not in chosen:
                options.append(zero)
            elif least[i] == 0:
                options.append([(low[i], high[i])])
            else:
                sides = [(max(low[i], least[i]), high[i]), (low[i], min(high[i], -least[i]))]
                options.append(zero + [side for side in sides if side[0] <= side[1]])
        for piece in set(itertools.product(*options)) - seen:
            seen.add(piece)
            lows, highs = np.array(piece).T
            if total is None or lows.sum() - 1e-12 <= total <= highs.sum() + 1e-12:
                yield lows, highs


def minimax(values, jacobian, low, high, total=None):
    """The least max_j values(z)_j over one piece, by SLSQP on the epigraph."""
    moving, z = low < high, np.clip(0.0, low, high)
    if not moving.any():
        return values(z).max()

    def point(v):
        z[moving] = v[:-1]
        return z

    ones = np.ones((len(values(z)), 1))
    rows = [
        {
            "type": "ineq",
            "fun": lambda v: v[-1] - values(point(v)),
            "jac": lambda v: np.hstack([-jacobian(point(v))[:, moving], ones]),
        }
    ]
    if total is not None:
        row = np.append(np.ones(moving.sum()), 0)
        rows.append({"type": "eq", "fun": lambda v: point(v).sum() - total, "jac": lambda v: row})
    last = np.eye(moving.sum() + 1)[-1]
    limits = [*zip(low[moving], high[moving]), (None, None)]
    start = np.append(z[moving], values(z).max())
    options = {"ftol": 1e-14, "maxiter": 300}
    result = minimize(lambda v: v[-1], start, jac=lambda v: last, bounds=limits, constraints=rows, options=options)
    missed = total is not None and abs(point(result.x).sum() - total) > 1e-7
    return np.inf if missed else values(point(result.x)).max()


def theta(x, slopes, L, s, local=False, **constraints):
    """θ_L, or θ where `local`, which allows only the pieces that hold x."""
    return min(
        minimax(
            lambda z: slopes @ (z - x) + L / 2 * (z - x) @ (z - x),
            lambda z: slopes + L * (z - x),
            low,
            high,
            constraints.get("total"),
        )
        for low, high in pieces(len(x), s, **constraints)
        if not local or ((low <= x) & (x <= high)).all()
    )


def best_on_ray(q, c, s, anchor, span, **constraints):
    """The least max_j (f_j − anchor_j) / span_j for quadratics."""
    return min(
        minimax(
            lambda z: (quadratics(z, (q, c)) - anchor) / span,
            lambda z: (q @ z - c) / span[:, None],
            low,
            high,
            constraints.get("total"),
        )
        for low, high in pieces(c.shape[1], s, **constraints)
    )


def exact_front(q, c, s, steps=600):
    """The front of convex quadratics without constraints: every support, traced by weighted sums."""
    m, n = c.shape
    weights = np.array([w for w in itertools.product(range(steps + 1), repeat=m - 1) if sum(w) <= steps])
    weights = np.column_stack([weights, steps - weights.sum(axis=1)]) / steps
    f = np.zeros((0, m))
    for support in map(list, itertools.combinations(range(n), s)):
        hessians, linears = q[:, support][:, :, support], c[:, support]
        z = np.linalg.solve(np.tensordot(weights, hessians, 1), (weights @ linears)[..., None])[..., 0]
        f = np.vstack([f, 0.5 * np.einsum("mij,ki,kj->km", hessians, z, z) - z @ linears.T])
        f = f[moocore.is_nondominated(f)] if m > 1 else f.min(axis=0, keepdims=True)
    return f


def quality(f, reference):
    """The share of the reference's hypervolume, and the worst shortfall, with the reference scaled to the unit box."""
    low, span = reference.min(axis=0), np.ptp(reference, axis=0)
    ours, theirs, corner = (f - low) / span, (reference - low) / span, np.full(f.shape[1], 1.1)
    share = moocore.hypervolume(ours, ref=corner) / moocore.hypervolume(theirs, ref=corner)
    return share, moocore.epsilon_additive(ours, ref=theirs)


def assert_on_target(f, reference):
    share, gap = quality(f, reference)
    least, most = (0.9995, 0.002) if f.shape[1] == 2 else (0.997, 0.02)
    assert share >= least and gap <= most, (share, gap)


def assert_feasible(x, s, bounds=(-np.inf, np.inf), total=None, min_size=0.0, groups=None, free=()):
    x = np.atleast_2d(x)
    labels = np.arange(x.shape[1]) if groups is None else np.asarray(groups)
    counted = np.setdiff1d(np.arange(x.shape[1]), free)
    assert np.isfinite(x).all()
    assert max(len(set(labels[counted][row[counted] != 0])) for row in x) <= s
    assert (x >= bounds[0]).all() and (x <= bounds[1]).all()
    assert ((x == 0) | (np.abs(x) >= min_size)).all()
    assert total is None or np.abs(x.sum(axis=1) - total).max() <= 1e-9


def assert_valid(problem, front, **constraints):
    assert len(front)
    assert_feasible(front.x, problem.s, **constraints)
    np.testing.assert_allclose(front.f, problem.evaluate(front.x), rtol=0, atol=1e-9 * np.abs(front.f).max() + 1e-300)
    assert len(front) == 1 or moocore.is_nondominated(front.f).all()


KINDS = {
    "bounds": ("bounds",),
    "long-short": ("bounds", "total"),
    "total alone": ("total",),
    "buy-in": ("bounds", "min_size"),
    "buy-in, total, free": ("bounds", "min_size", "total", "free"),
    "groups, free": ("groups", "free"),
    "groups, bounds, total": ("groups", "bounds", "total"),
}


def random_constraints(kind, rng, n=6):
    """Constraints of one kind for s = 2, which may or may not have a feasible point."""
    low = rng.choice([0.0, -0.3, -0.8, -np.inf], n)
    high = rng.choice([0.35, 0.7, 1.0, np.inf], n)
    low[0] = 0.1 if rng.random() < 0.3 else low[0]
    options = {
        "bounds": (low, high),
        "total": rng.choice([0.0, 0.5, 1.0]),
        "min_size": np.append(rng.choice([0.0, 0.1, 0.3], n - 1), 0.2),
        "groups": rng.permutation([0, 0, 0, 1, 1, 2][:n]) if "free" not in KINDS[kind] else [0, 0, 1, 1, 2, 2],
        "free": [n - 1],
    }
    return {name: options[name] for name in KINDS[kind]}


def random_point(rng, n, s, **constraints):
    """A feasible point: the projection of a random one on a random piece."""
    options = list(pieces(n, s, **constraints))
    low, high = options[rng.integers(len(options))]
    u, total, below, above = rng.normal(size=n), constraints.get("total"), -1e3, 1e3
    if total is None:
        return np.clip(u, low, high)
    for _ in range(200):
        shift = (below + above) / 2
        below, above = (shift, above) if np.clip(u - shift, low, high).sum() > total else (below, shift)
    return np.clip(u - shift, low, high)
