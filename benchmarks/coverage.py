"""Do the reactor's 95% intervals cover the truth, and how much does a designed feed narrow them?

    python benchmarks/coverage.py [--sets 200] [--comparison-sets 32] [--feeds stepped ...]

Every fit starts from values that are wrong by a factor of three. The batches take two fixed steps
between samples, which is several times cheaper than error control; `--one` times a single fit at
default settings.
"""

import argparse
import time

import jax
import numpy as np

import jaxfilter as jf
from jaxfilter.systems.terpolymerization import RATE_CONSTANTS

LOW, HIGH = 0.2, 5.0
TS, SWITCHES = 0.1 * np.arange(400), 2.0 * np.arange(20)
FEEDS = ("stepped", "optimised", "constant")
FREE = dict.fromkeys(RATE_CONSTANTS, jf.Positive())


def timed(label, function, *args, **options):
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*args, **options)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{label}: {wall:.0f} s, {cpu:.0f} CPU s, with any compilation", flush=True)
    return result


def study(name, reactor, start, feeds, sets, key):
    """Print how often each K's interval covers 1, and return its median width."""
    data = jf.simulate(reactor, TS, key=key, runs=sets, inputs=feeds).data
    options = {"filter": jf.EKF(integrator=jf.Integrator(substeps=2)), "warn": False}
    fits = timed(f"{sets} fits, {name} feeds", jf.fit_each, start, data, FREE, **options)
    low, high = np.moveaxis([*fits.intervals().values()], 1, 0)
    withheld = np.isnan(low)
    print(f"  {fits.converged.sum()} converged; {withheld.sum()} of {low.size} intervals withheld")
    # An interval that is withheld counts as a miss, and as infinitely wide.
    widths = np.where(withheld, np.inf, high - low)
    covered, widths = np.mean((low <= 1) & (high >= 1), axis=1), np.median(widths, axis=1)
    print("       covered  median width")
    for label, share, width in zip(FREE, covered, widths, strict=True):
        print(f"  {label:4} {share:7.1%} {width:13.4f}", flush=True)
    return widths


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200, help="data sets with stepped feeds")
    parser.add_argument("--comparison-sets", type=int, default=32, help="with each other feed")
    parser.add_argument("--feeds", nargs="*", choices=FEEDS, default=FEEDS)
    parser.add_argument("--one", action="store_true", help="time a single fit, and stop")
    options = parser.parse_args()
    jf.configure()
    rng, reactor = np.random.default_rng(0), jf.systems.terpolymer(diffusion=0.005, noise_sd=0.01)
    stepped = jf.Inputs(SWITCHES, rng.choice([LOW, HIGH], (len(SWITCHES), 4)))
    start = reactor.with_params(**{name: 3.0 ** rng.choice([-1, 1]) for name in FREE})
    keys = jax.random.split(jax.random.key(0), 4)

    if options.one:
        data = jf.simulate(reactor, TS, key=keys[0], inputs=stepped).data
        fit = timed("One fit", jf.fit, start, data, FREE)
        print(f"  largest error {max(abs(value - 1) for value in fit.params.values()):.1%}")
        return

    def optimised():
        plan = {"inputs": stepped, "bounds": (LOW, HIGH), "criterion": "A"}
        design = timed("Design", jf.design_inputs, reactor, TS, FREE, **plan)
        print(design, flush=True)
        return design.inputs

    feeds = {
        "stepped": lambda: stepped,
        "optimised": optimised,
        "constant": lambda: jf.Inputs(SWITCHES, np.ones((len(SWITCHES), 4))),
    }
    columns = {}
    for (name, make), key in zip(feeds.items(), keys[1:], strict=True):
        if name in options.feeds:
            sets = options.sets if name == "stepped" else options.comparison_sets
            columns[name] = study(name, reactor, start, make(), sets, key)

    for other in sorted(columns.keys() - {"optimised"}) if "optimised" in columns else ():
        ratios = columns[other] / columns["optimised"]
        print(
            f"Widths, {other} over optimised: {ratios.min():.2f} to {ratios.max():.2f}, "
            f"geometric mean {np.exp(np.log(ratios).mean()):.2f}"
        )


if __name__ == "__main__":
    main()
