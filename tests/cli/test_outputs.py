"""What scripts rely on: the flags, the keys of JSON format 1 and the columns of each table.

A later release may add flags and keys. It may not drop or rename any that is listed here.
"""

import pandas as pd
import pytest
import typer

from jaxfilter.cli.commands.app import app

READING = (
    "--time-column --time-scale --start --first --last --date-format --day-first --month-first "
    "--zone --repeated-hour --sort --experiment --sheet --encoding --separator --decimal "
    "--header-row --skip-rows --missing --blank-inputs"
)
OUTPUT = "--output -o --json --report --plot --quiet -q --no-cache"
COMMON = f"{READING} {OUTPUT} --set --seed --solver --rtol --atol --substeps --solver-steps"
FLAGS = {
    "check": READING,
    "compare": f"{COMMON} --filter -f --until --every --input --runs --truth --set-truth --bound "
    "--checkpoint",
    "demo": f"{OUTPUT} --runs --seed",
    "filter": f"{COMMON} --filter -f --at --every --predictions",
    "fit": f"{COMMON} --filter -f --save --free --fix --per-experiment --starts --no-explore "
    "--max-steps "
    "--profile",
    "forecast": f"{COMMON} --filter -f --horizon --until --every --at --inputs",
    "schedule": f"{COMMON} --filter -f --threshold --target --until --watch --max-intensity "
    "--spacing --width --max-firings --simulate --input",
    "simulate": f"{COMMON} --until --every --input --runs",
    "smooth": f"{COMMON} --filter -f --at --every --predictions",
    "template": "--output -o --force",
}

RESIDUALS = "residuals.channels residuals.count residuals.mean residuals.nis residuals.ljung_box_p"
ESTIMATE = f"filter log_likelihood {RESIDUALS}"
STATE = "Time T T_sd"
# Each command, the paths of its keys, and its columns. Other tests compile the same programs.
OUTPUTS = {
    "filter tank.toml log.csv --predictions": (
        ESTIMATE,
        f"{STATE} probe_predicted probe_predicted_sd probe_innovation",
    ),
    "smooth tank.toml log.csv": (ESTIMATE, STATE),
    "forecast tank.toml log.csv --horizon 2h": (
        "filter",
        f"{STATE} probe_predicted probe_predicted_sd",
    ),
    "fit tank.toml log.csv --profile": (
        f"{ESTIMATE} params.k std_errors.k intervals.k profile_intervals.k converged stop_reason "
        "aic bic steps labels correlation at_bound unidentified",
        "parameter estimate std_error low_95 high_95 profile_low_95 profile_high_95",
    ),
    "simulate tank.toml log.csv": ("runs seed failed", "Time heat probe T_true"),
    "compare tank.toml log.csv --runs 2000": (
        "runs seed state_names differences bound filters.kalman.rmse filters.kalman.rmse_se "
        "filters.kalman.failed filters.kalman.nees.mean filters.kalman.nis.mean",
        "filter rmse rmse_se coverage runs failed diverged run_time nees nis T_rmse T_bias",
    ),
    "schedule tank.toml --input heat=1 --threshold 0.06 --target 0.02 --max-firings 20 "
    "--until 36000": (
        "ok pulses effort seed",
        "Time intensity effort variance_before variance_after",
    ),
}


def paths(result, prefix=""):
    for key, value in result.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from paths(value, f"{prefix}{key}.")


def test_the_flags():
    commands = typer.main.get_command(app).commands
    for name, flags in FLAGS.items():
        known = {flag for p in commands[name].params for flag in (*p.opts, *p.secondary_opts)}
        assert not set(flags.split()) - known, name


@pytest.mark.parametrize("line", OUTPUTS, ids=lambda line: line.split()[0])
def test_the_keys_and_columns(run, line):
    keys, columns = (names.split() for names in OUTPUTS[line])
    result = run(f"{line} --json --output table.csv").json
    assert next(iter(result.items())) == ("format", 1)
    assert not {"warnings", "notes", *keys} - set(paths(result))
    assert list(pd.read_csv("table.csv")) == columns
    if columns[0] == "Time":
        assert list(result["columns"]) == columns
