"""Plain NumPy and SciPy filters, which share no code with the package."""

from types import SimpleNamespace

import numpy as np
from scipy import integrate, linalg, stats


def discretise(A, Q, dt):
    """The transition, its integral and the noise gathered, by Van Loan's method."""
    n = len(A)
    both = linalg.expm(np.block([[-A, Q], [np.zeros((n, n)), A.T]]) * dt)
    integral = linalg.expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)[:n, n:]
    return both[n:, n:].T, integral, both[n:, n:].T @ both[:n, n:]


def condition(mean, cov, y, predicted, cross, spread):
    seen = ~np.isnan(y)
    if not seen.any():
        return mean, cov, 0.0
    spread, residual = spread[np.ix_(seen, seen)], (y - predicted)[seen]
    gain = np.linalg.solve(spread, cross[:, seen].T).T
    density = stats.multivariate_normal(cov=spread).logpdf(residual)
    return mean + gain @ residual, cov - gain @ spread @ gain.T, density


def kalman(p, ts, ys, t0=None):
    """Filter and smooth dx = (A x + b) dt + G dW, y = C x + N(0, R), from N(m0, P0)."""
    A, b, G, C, R, mean, cov = (np.asarray(p[k], float) for k in "A b G C R m0 P0".split())
    total, steps = 0.0, []
    for dt, y in zip(np.diff(ts, prepend=ts[0] if t0 is None else t0), ys, strict=True):
        F, integral, Q = discretise(A, G @ G.T, dt)
        ahead = (F @ mean + integral @ b, F @ cov @ F.T + Q)
        spread = C @ ahead[1] @ C.T + R
        mean, cov, density = condition(*ahead, y, C @ ahead[0], ahead[1] @ C.T, spread)
        total += density
        steps.append((F, *ahead, mean, cov, spread))
    _, _, _, means, covs, spreads = map(np.array, zip(*steps, strict=True))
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
        innovation_cov=spreads,
        log_likelihood=total,
        smooth_mean=smooth_means,
        smooth_cov=smooth_covs,
        lagged_cov=lagged,
    )


def jacobian(f, x):
    """By complex steps, which are exact to rounding."""
    return np.array([np.imag(f(x + 1e-30j * e)) / 1e-30 for e in np.eye(len(x))]).T


def at_the_mean(f, mean, cov):
    """E[f], Cov(x, f) and Cov(f), as the EKF takes them."""
    slope = jacobian(f, mean)
    return f(mean), cov @ slope.T, slope @ cov @ slope.T


def on_points(points, weights, cov_weights=None):
    """The same, from weighted points for N(0, I)."""
    cov_weights = weights if cov_weights is None else cov_weights

    def moments(f, mean, cov):
        offsets = points @ np.linalg.cholesky(cov).T
        values = np.array([f(mean + offset) for offset in offsets])
        changes = values - weights @ values
        weighted = cov_weights[:, None] * changes
        return weights @ values, offsets.T @ weighted, changes.T @ weighted

    return moments


def unscented(n, alpha=1.0, beta=0.0, kappa=0.0):
    lam = alpha**2 * (n + kappa) - n
    points = np.sqrt(n + lam) * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
    weights = np.append(lam, np.full(2 * n, 0.5)) / (n + lam)
    return on_points(points, weights, weights + (1 - alpha**2 + beta) * np.eye(2 * n + 1)[0])


def gauss_hermite(n, order):
    nodes, weights = np.polynomial.hermite.hermgauss(order)
    grid = np.indices((order,) * n).reshape(n, -1).T
    return on_points(np.sqrt(2) * nodes[grid], weights[grid].prod(axis=1) / np.pi ** (n / 2))


def gaussian_filter(moments, f, g, h, R, mean, cov, ts, ys, method="DOP853", tol=1e-11):
    """A continuous-discrete filter for f(t, x), g(t, x) and h(t, x), with its prior at ts[0]."""
    n = len(mean)

    def rate(t, z):
        mean, cov = z[:n], z[n:].reshape(n, n)
        value, cross, _ = moments(lambda x: f(t, x), mean, cov)
        noise = moments(lambda x: (g(t, x) @ g(t, x).T).ravel(), mean, cov)[0]
        return np.append(value, (cross + cross.T).ravel() + noise)

    means, covs, total = [], [], 0.0
    for start, end, y in zip([ts[0], *ts[:-1]], ts, ys, strict=True):
        if end > start:
            z = np.append(mean, cov)
            z = integrate.solve_ivp(rate, (start, end), z, method, rtol=tol, atol=tol / 1e4).y[
                :, -1
            ]
            mean, cov = z[:n], z[n:].reshape(n, n)
        value, cross, spread = moments(lambda x, t=end: h(t, x), mean, cov)
        mean, cov, density = condition(mean, cov, y, value, cross, spread + R)
        total += density
        means.append(mean), covs.append(cov)
    return SimpleNamespace(mean=np.array(means), cov=np.array(covs), log_likelihood=total)


def central_differences(f, x, step=1e-5):
    x = np.asarray(x, float)
    directions = step * np.eye(x.size).reshape(-1, *x.shape)
    slopes = np.array([(f(x + d) - f(x - d)) / (2 * step) for d in directions])
    return slopes.reshape(x.shape + slopes.shape[1:])
