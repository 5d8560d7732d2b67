"""Plain NumPy and SciPy filters, which share no code with the package."""

from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace

import numpy as np
from scipy import integrate, linalg


def discretise(A, Q, dt):
    """The transition, its integral and the noise gathered, by Van Loan's method."""
    n = len(A)
    both = linalg.expm(np.block([[-A, Q], [np.zeros((n, n)), A.T]]) * dt)
    integral = linalg.expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)[:n, n:]
    return both[n:, n:].T, integral, both[n:, n:].T @ both[:n, n:]


def condition(mean, cov, y, predicted, cross, innovation_cov):
    seen = ~np.isnan(y)
    if not seen.any():
        return mean, cov, 0.0
    S, residual = innovation_cov[np.ix_(seen, seen)], (y - predicted)[seen]
    gain = np.linalg.solve(S, cross[:, seen].T).T
    squares = residual @ np.linalg.solve(S, residual)
    density = -(squares + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    return mean + gain @ residual, cov - gain @ S @ gain.T, density


def kalman(p, ts, ys, t0=None):
    """Filter and smooth dx = (A x + b) dt + G dW, y = C x + N(0, R), from N(m0, P0)."""
    A, b, G, C, R, mean, cov = (np.asarray(p[k], float) for k in "A b G C R m0 P0".split())
    total, steps = 0.0, []
    for dt, y in zip(np.diff(ts, prepend=ts[0] if t0 is None else t0), ys, strict=True):
        F, integral, Q = discretise(A, G @ G.T, dt)
        ahead = (F @ mean + integral @ b, F @ cov @ F.T + Q)
        S = C @ ahead[1] @ C.T + R
        mean, cov, density = condition(*ahead, y, C @ ahead[0], ahead[1] @ C.T, S)
        total += density
        steps.append((F, *ahead, mean, cov, S))
    _, _, _, means, covs, innovation_covs = map(np.array, zip(*steps, strict=True))
    smooth_means, smooth_covs, lagged = means.copy(), covs.copy(), covs[1:].copy()
    for k in range(len(ts) - 2, -1, -1):
        F, ahead_mean, ahead_cov = steps[k + 1][:3]
        gain = covs[k] @ F.T @ np.linalg.pinv(ahead_cov, hermitian=True, rtol=1e-12)
        smooth_means[k] += gain @ (smooth_means[k + 1] - ahead_mean)
        smooth_covs[k] += gain @ (smooth_covs[k + 1] - ahead_cov) @ gain.T
        lagged[k] = gain @ smooth_covs[k + 1]
    return SimpleNamespace(
        mean=means,
        cov=covs,
        innovation_cov=innovation_covs,
        log_likelihood=total,
        smooth_mean=smooth_means,
        smooth_cov=smooth_covs,
        lagged_cov=lagged,
    )


def jacobian(f, x):
    """By complex steps, which are exact to rounding."""
    return np.array([np.imag(f(x + 1e-30j * e)) / 1e-30 for e in np.eye(len(x))]).T


class AtTheMean:
    """The EKF's expectations."""

    def moments(self, f, mean, cov):
        """E[f], Cov(x, f) and Cov(f)."""
        J = jacobian(f, mean)
        return f(mean), cov @ J.T, J @ cov @ J.T

    def drift(self, f, mean, cov):
        return self.moments(f, mean, cov)[:2]

    def diffusion(self, g, mean, cov):
        """E[g gᵀ]."""
        return g(mean) @ g(mean).T


at_the_mean = AtTheMean()


@dataclass
class OnPoints:
    """The same expectations, from weighted points for N(0, I)."""

    points: np.ndarray
    weights: np.ndarray
    cov_weights: np.ndarray
    taylor_order: int | None = None
    """Replace each function by its Taylor polynomial. It must then take arrays of states."""
    drift_point: np.ndarray | None = None
    """Move the covariance by the drift's Jacobian here, as the mixed filter does."""

    def values(self, f, mean, cov):
        offsets = self.points @ np.linalg.cholesky(cov).T
        if self.taylor_order is None:
            return offsets, np.array([f(mean + offset) for offset in offsets])
        # Cauchy's integral around a circle gives the Taylor coefficients along each offset.
        circle = 0.1 * np.exp(2j * np.pi * np.arange(16) / 16)
        kernel = sum(circle**-k for k in range(self.taylor_order + 1)) / 16
        values = f(mean[:, None, None] + offsets.T[..., None] * circle) @ kernel
        return offsets, np.moveaxis(values.real, -1, 0)

    def moments(self, f, mean, cov):
        offsets, values = self.values(f, mean, cov)
        changes = values - self.weights @ values
        weighted = self.cov_weights[:, None] * changes
        return self.weights @ values, offsets.T @ weighted, changes.T @ weighted

    def drift(self, f, mean, cov):
        value, cross, _ = self.moments(f, mean, cov)
        return value, cross if self.drift_point is None else cov @ jacobian(f, self.drift_point).T

    def diffusion(self, g, mean, cov):
        values = self.values(g, mean, cov)[1]
        return np.einsum("p,piw,pjw->ij", self.weights, values, values)


def on_points(points, weights, cov_weights=None):
    return OnPoints(points, weights, weights if cov_weights is None else cov_weights)


def unscented(n, alpha=1.0, beta=0.0, kappa=0.0):
    lam = alpha**2 * (n + kappa) - n
    points = np.sqrt(n + lam) * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
    weights = np.append(lam, np.full(2 * n, 0.5)) / (n + lam)
    return on_points(points, weights, weights + (1 - alpha**2 + beta) * np.eye(2 * n + 1)[0])


def gauss_hermite(n, order):
    nodes, weights = np.polynomial.hermite.hermgauss(order)
    grid = np.indices((order,) * n).reshape(n, -1).T
    return on_points(np.sqrt(2) * nodes[grid], weights[grid].prod(axis=1) / np.pi ** (n / 2))


def taylor(n, order, drift_point=None):
    """Exact expectations of Taylor polynomials, and of their products."""
    return replace(gauss_hermite(n, order + 1), taylor_order=order, drift_point=drift_point)


def rates(ts, ys):
    """A signal of interpolated rates: its value and its roughness at time t of interval k."""

    def signal(k, t):
        width, rise = ts[k] - ts[k - 1], ys[k] - ys[k - 1]
        return ys[k - 1] + rise * (t - ts[k - 1]) / width, width * rise**2 / 2

    return signal


def gaussian_filter(
    rule, f, g, h, R, mean, cov, ts, ys, method="DOP853", tol=1e-11, *, signal=None, smooth=False
):
    """A Gaussian filter for f(t, x), g(t, x) and h(t, x), with its prior at ts[0].

    `signal(k, t)` gives a continuous observation before ts[k], and each channel's quadratic
    variation in unit time. Its log-likelihood leaves out the terms that only R changes.
    """
    n = len(mean)

    def solve(rate, span, z):
        options = {"rtol": tol, "atol": tol / 1e4, "dense_output": smooth}
        return integrate.solve_ivp(rate, span, z, method, **options)

    def terms(k, t, mean, cov):
        """The drift with its Cov(x, f), the diffusion, and what a signal adds to each rate."""
        value, cross = rule.drift(lambda x: f(t, x), mean, cov)
        noise = rule.diffusion(lambda x: g(t, x), mean, cov)
        if signal is None:
            return value, cross, noise, (0, 0, 0)

        def gain_at(mean):
            return rule.moments(lambda x: h(t, x), mean, cov)[1] @ np.linalg.inv(R)

        (y, roughness), K = signal(k, t), gain_at(mean)
        for j in np.flatnonzero(roughness):  # from Stratonovich's equation to Itô's
            change = (gain_at(mean + 1e-4 * K[:, j]) - gain_at(mean - 1e-4 * K[:, j])) / 2e-4
            value = value - roughness[j] * change[:, j] / 2
        residual = y - rule.moments(lambda x: h(t, x), mean, cov)[0]
        squares = residual @ np.linalg.solve(R, residual)
        squares += np.trace(R @ K.T @ np.linalg.solve(cov, K))
        return value, cross, noise, (K @ residual, -K @ R @ K.T, -squares / 2)

    def split(z):
        return z[:n], z[n : n + n * n].reshape(n, n)

    def forward(k, t, z):
        value, cross, noise, added = terms(k, t, *split(z))
        return np.r_[value + added[0], np.ravel(cross + cross.T + noise + added[1]), added[2]]

    history, paths, total = [], {}, 0.0
    for k, (t, y) in enumerate(zip(ts, ys, strict=True)):
        if k and t > ts[k - 1]:
            z = np.r_[mean, cov.ravel(), 1.0]  # from 1, the likelihood needs no tiny first steps
            paths[k] = solve(partial(forward, k), (ts[k - 1], t), z)
            (mean, cov), total = split(paths[k].y[:, -1]), total + paths[k].y[-1, -1] - 1
        value, cross, explained = rule.moments(partial(h, t), mean, cov)
        mean, cov, density = condition(mean, cov, y, value, cross, explained + R)
        total += density
        history.append((mean, cov, value, explained + R))
    columns = map(np.array, zip(*history, strict=True))
    names = ("mean", "cov", "observation_mean", "innovation_cov")
    result = SimpleNamespace(**dict(zip(names, columns, strict=True)), log_likelihood=total)

    def backward(k, t, z):
        """The Rauch-Tung-Striebel smoother as a differential equation."""
        (mean, cov), (smooth_mean, smooth_cov) = split(paths[k].sol(t)), split(z)
        value, cross, noise, _ = terms(k, t, mean, cov)
        A = (cross.T + noise) @ np.linalg.inv(cov)
        return np.append(
            value + A @ (smooth_mean - mean), A @ smooth_cov + smooth_cov @ A.T - noise
        )

    if smooth:
        zs = [np.append(mean, cov)]
        for k in range(len(ts) - 1, 0, -1):
            zs.append(solve(partial(backward, k), (ts[k], ts[k - 1]), zs[-1]).y[:, -1])
        result.smooth_mean, result.smooth_cov = map(
            np.array, zip(*map(split, zs[::-1]), strict=True)
        )
    return result


def carleman_filter(f, g, h, R, mean, cov, ts, ys):
    """For one state: the SLE on z = (δ, δ²), δ = x - centre, lifted anew after each sample."""
    circle = 0.1 * np.exp(2j * np.pi * np.arange(16) / 16)

    def series(function, t, centre):
        values = np.ravel(function(t, centre + circle[None]))
        return [np.mean(values * circle**-k).real for k in range(3)]

    def rate(centre, t, state):
        (f0, f1, f2), (g0, g1, g2) = series(f, t, centre), series(g, t, centre)
        z, P = state[:2], state[2:].reshape(2, 2)
        A = np.array([[f1, f2], [2 * f0 + 2 * g0 * g1, 2 * f1 + g1**2 + 2 * g0 * g2]])
        B = np.array([[g1, g2], [2 * g0, 2 * g1]])
        G = B @ z + [g0, 0]
        return np.append(A @ z + [f0, g0**2], A @ P + P @ A.T + np.outer(G, G) + B @ P @ B.T)

    centre, variance, history, total = mean.item(), cov.item(), [], 0.0
    for start, end, y in zip([ts[0], *ts[:-1]], ts, ys, strict=True):
        state = np.array([0, variance, variance, 0, 0, 2 * variance**2])
        options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-14}
        state = integrate.solve_ivp(partial(rate, centre), (start, end), state, **options).y[:, -1]
        shift, centre = state[0], centre + state[0]
        T = np.array([[1, 0], [-2 * shift, 1]])
        z, P = np.array([0, state[1] - shift**2]), T @ state[2:].reshape(2, 2) @ T.T
        h0, *C = series(h, end, centre)
        C = np.array([C])
        z, P, density = condition(z, P, y, h0 + C @ z, P @ C.T, C @ P @ C.T + R)
        centre, variance, total = centre + z[0], P[0, 0], total + density
        history.append((centre, variance))
    means, variances = np.transpose(history)
    return SimpleNamespace(mean=means[:, None], cov=variances[:, None, None], log_likelihood=total)


def central_differences(f, x, step=1e-5):
    x = np.asarray(x, float)
    directions = step * np.eye(x.size).reshape(-1, *x.shape)
    quotients = np.array([(f(x + d) - f(x - d)) / (2 * step) for d in directions])
    return quotients.reshape(x.shape + quotients.shape[1:])


def second_differences(f, x, step=2e-4):
    moves, centre = step * np.eye(len(x)), f(x)

    def curvature(d):
        return (f(x + d) - 2 * centre + f(x - d)) / step**2

    hessian = np.diag([curvature(d) for d in moves])
    for i, j in zip(*np.triu_indices(len(x), 1), strict=True):
        both = curvature(moves[i] + moves[j])
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    return hessian
