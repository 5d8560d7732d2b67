"""Gradients and fits of PEtab problems, beside AMICI and pyPESTO with Fides.

    python benchmarks/petab.py --models amici_models [--data FOLDER] [--parts ...] [PROBLEM ...]

It needs the extra `petab`, and `amici`, `pypesto` and `fides`; AMICI needs a C++ compiler, SWIG and
a BLAS. FOLDER, by default $JAXFILTER_DATA/petab, holds `problems/NAME/*.yaml`, and may hold a
`reference.json` with each problem's `start`. Without one, the start is the nominal point.

Each problem runs in a process of its own, and each part is saved as it ends:

    first     from the files to a fit, with nothing compiled or cached, in a fresh process a side
    gradient  the log-likelihood and its gradient at the start, once compiled
    fit       a fit from the start, without priors or standard errors, once compiled

AMICI gets every core. Its gradient is the fastest that agrees with ours, of its forward and adjoint
methods at two absolute tolerances, and is timed without the Python that maps PEtab's parameters.
Fides needs the forward method, for the Fisher information, and stops after two minutes.
"""

import argparse
import contextlib
import copy
import itertools
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
PARTS = ("first", "gradient", "fit")
FIT_SECONDS = 120
# AMICI's default, and a looser one. Its limit on steps is raised from 10,000.
ABSOLUTE_TOLERANCES, MOST_STEPS = (1e-16, 1e-10), 100_000


class Case:
    def __init__(self, folder, name):
        self.name, self.path = name, next((folder / "problems" / name).glob("*.yaml"))
        reference = folder / "reference.json"
        known = json.loads(reference.read_text()) if reference.exists() else {}
        self.start = known.get(name, {}).get("start", {})


class Ours:
    def __init__(self, case):
        import jaxfilter as jf

        jf.configure()
        self.problem = jf.load_petab(case.path)
        self.start = self.problem.params | case.start

    def gradient(self):
        """A call that gives the log-likelihood and its gradient on the linear scale."""
        import jax

        def log_likelihood(values):
            return self.problem.log_likelihood(dict(zip(self.start, values, strict=True)))

        compiled = jax.jit(jax.value_and_grad(log_likelihood))
        values = np.array(list(self.start.values()))
        return lambda: jax.block_until_ready(compiled(values))

    def fit(self):
        fit = self.problem.fit(self.start, priors=False, std_errors=False, progress=False)
        return float(fit.log_likelihood)


class Theirs:
    def __init__(self, case, models):
        import amici.sim.sundials as sundials
        import petab.v1 as petab
        import pypesto.petab

        from jaxfilter.backend.cores import usable_cores

        logging.disable(logging.ERROR)
        self.sundials, self.cores = sundials, usable_cores()
        table = petab.Problem.from_yaml(case.path)
        priors = [column for column in table.parameter_df if column.startswith("objectivePrior")]
        table.parameter_df = table.parameter_df.drop(columns=priors)
        importer = pypesto.petab.PetabImporter(table, str(models / case.name), validate_petab=False)
        # Guessing a steady state from the last call would make every repeat of a timing free.
        self.problem = importer.create_problem(
            verbose=False, n_threads=self.cores, guess_steadystate=False
        )
        self.names, rows = table.x_free_ids, table.parameter_df.loc[table.x_free_ids]
        self.linear = np.array([case.start.get(k, rows.nominalValue[k]) for k in self.names])
        self.start = np.array(list(map(petab.scale, self.linear, rows.parameterScale)))
        bases = rows.parameterScale.map({"lin": 0, "log": 1, "log10": np.log(10)}).to_numpy()
        self.to_own_scale = np.where(bases > 0, bases * self.linear, 1)

    def tune(self, objective, method, atol, steady):
        sundials, solver = self.sundials, objective.amici_solver
        solver.set_sensitivity_method(getattr(sundials.SensitivityMethod, method))
        solver.set_absolute_tolerance(atol)
        solver.set_max_steps(MOST_STEPS)
        mode = getattr(sundials.SteadyStateSensitivityMode, steady)
        objective.amici_model.set_steady_state_sensitivity_mode(mode)

    def gradients(self, methods=("forward", "adjoint")):
        """For each setting that works: the value, the gradient, and a call that repeats them."""
        for method, atol in itertools.product(methods, ABSOLUTE_TOLERANCES):
            for steady in ("integrateIfNewtonFails", "integrationOnly"):
                objective = copy.deepcopy(self.problem.objective)
                self.tune(objective, method, atol, steady)
                objective.amici_reporting = self.sundials.RDataReporting.likelihood
                with contextlib.suppress(RuntimeError):
                    value, gradient = objective(self.start, sensi_orders=(0, 1))
                    if np.isfinite(value) and np.isfinite(gradient).all():
                        yield (method, atol, steady), -value, -gradient, self._repeat(objective)
                        break

    def tuned(self, *, quickly):
        """Ready to fit, by the fastest forward setting, or `quickly` by the first that works."""
        ways = self.gradients(["forward"])
        ways = list(itertools.islice(ways, 1) if quickly else ways)
        if len(ways) > 1:
            ways.sort(key=lambda way: timed(way[-1])["seconds"])
        if ways:
            self.tune(self.problem.objective, *ways[0][0])
        return self

    def _repeat(self, objective):
        given = (objective.amici_model, objective.amici_solver, objective.edatas)
        threads = min(self.cores, len(objective.edatas))
        return lambda: self.sundials.run_simulations(*given, num_threads=threads) and None

    def fit(self):
        import pypesto.optimize

        optimizer = pypesto.optimize.FidesOptimizer(
            options={"maxtime": FIT_SECONDS}, verbose=logging.ERROR
        )
        self.problem.set_x_guesses([self.problem.get_full_vector(self.start)])
        result = pypesto.optimize.minimize(self.problem, optimizer, n_starts=1, progress_bar=False)
        return -float(result.optimize_result.list[0].fval)


def timed(call):
    start = time.perf_counter()
    value = call()
    return {"seconds": time.perf_counter() - start, "log_likelihood": value}


def compare_gradients(ours, theirs):
    from timing import race

    call = ours.gradient()
    value, gradient = map(np.asarray, call())
    by_name = dict(zip(ours.start, gradient, strict=True))
    gradient = np.array([by_name[name] for name in theirs.names]) * theirs.to_own_scale
    ways = list(theirs.gradients())
    times = race(call, *(repeat for *_, repeat in ways))
    result = {"ours": {"seconds": times[0], "log_likelihood": float(value)}, "ways": {}}
    for (setting, other, expected, _), seconds in zip(ways, times[1:], strict=True):
        method = "{}, atol {:g}".format(*setting)
        difference = float(np.abs(gradient - expected).max() / max(np.abs(expected).max(), 1))
        way = {"seconds": seconds, "log_likelihood": float(other), "difference": difference}
        result["ways"][method] = way | {"method": method}
    # If none agrees, the closest is shown, and the table gives its difference.
    ranked = sorted(
        result["ways"].values(), key=lambda w: (max(w["difference"], 1e-3), w["seconds"])
    )
    return result | ({"theirs": ranked[0]} if ranked else {})


def compare_fits(ours, theirs):
    ours.fit()
    return {"ours": timed(ours.fit), "theirs": timed(theirs.tuned(quickly=False).fit)}


def run_part(args, case):
    """In a process of its own, which prints the result as its last line."""
    warnings.simplefilter("ignore")
    if args.worker == "first-ours":
        return timed(lambda: Ours(case).fit())
    if args.worker == "first-theirs":
        with tempfile.TemporaryDirectory() as folder:
            return timed(lambda: Theirs(case, Path(folder)).tuned(quickly=True).fit())
    compare = compare_gradients if args.worker == "gradient" else compare_fits
    return compare(Ours(case), Theirs(case, args.models.resolve()))


def in_new_process(args, name, worker):
    given = ["--data", args.data, "--models", args.models, "--worker", worker, name]
    environment = dict(os.environ)
    if worker.startswith("first"):
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    done = subprocess.run(
        [sys.executable, __file__, *map(str, given)],
        env=environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        print(f"{name}, {worker}, failed:\n{done.stderr[-2000:]}", file=sys.stderr)
        return {}
    return json.loads(done.stdout.splitlines()[-1])


def is_like_for_like(parts):
    """Whether the two sides give the same log-likelihood at the start, as far as is known."""
    sides = parts.get("gradient", {})
    values = [sides[side]["log_likelihood"] for side in ("ours", "theirs") if side in sides]
    return not values or np.isclose(values[0], values[-1], rtol=1e-5, atol=1e-2)


def table(results):
    """Markdown: the seconds on each side, and how many times as fast we are."""
    lines = []
    for part in PARTS:
        rows = {name: parts[part] for name, parts in results.items() if part in parts}
        lines += [f"\n| {part} | ours, s | theirs, s | times as fast | log-likelihoods | |"]
        lines, ratios = [*lines, "|---" * 6 + "|"], []
        for name, row in rows.items():
            sides = [row.get(side) or {} for side in ("ours", "theirs")]
            values = [side.get("log_likelihood", np.nan) for side in sides]
            pairs = zip(sides, values, strict=True)
            own, other = (side["seconds"] if np.isfinite(v) else np.nan for side, v in pairs)
            agree, note = is_like_for_like(results[name]), ""
            ratios += [other / own] if agree and np.isfinite(other / own) else []
            if "method" in sides[1]:
                note = "{method}; gradients differ by {difference:.0e}".format(**sides[1])
            note = note if agree else "the likelihoods differ, so it is not in the mean"
            cells = (
                f"{own:.3g} | {other:.3g} | {other / own:.2f} | {values[0]:.4f}, {values[1]:.4f}"
            )
            lines.append(f"| {name} | {cells} | {note} |".replace("nan", "failed"))
        if ratios:
            mean = np.exp(np.mean(np.log(ratios)))
            lines.append(f"| geometric mean of {len(ratios)} | | | {mean:.2f} | | |")
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("problems", nargs="*", help="the starts of their names; by default all")
    data = os.environ.get("JAXFILTER_DATA")
    parser.add_argument(
        "--data", type=Path, default=data and Path(data, "petab"), required=not data
    )
    parser.add_argument("--models", type=Path, required=True, help="where AMICI keeps its models")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS, help="none: the table")
    parser.add_argument("--output", type=Path, default=HERE / "results" / "petab.json")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        return print("\n" + json.dumps(run_part(args, Case(args.data, args.problems[0]))))
    names = sorted(path.name for path in (args.data / "problems").iterdir() if path.is_dir())
    names = [name for name in names if name.startswith(tuple(args.problems) or "")]
    if not names:
        parser.error(f"No problem in {args.data / 'problems'} has such a name.")
    results = json.loads(args.output.read_text()) if args.output.exists() else {}
    for name in names:
        for part in args.parts:
            if part == "first":
                sides = ("ours", "theirs")
                result = {side: in_new_process(args, name, f"first-{side}") for side in sides}
            else:
                result = in_new_process(args, name, part)
            results.setdefault(name, {})[part] = result
            args.output.write_text(json.dumps(results, indent=1, sort_keys=True) + "\n")
            print(name, part, json.dumps(result), flush=True)
    print(table(results))


if __name__ == "__main__":
    # This file must not be taken for the package of the same name.
    sys.path = [entry for entry in sys.path if Path(entry).resolve() != HERE] + [str(HERE)]
    main()
