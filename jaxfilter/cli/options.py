"""The commands' arguments and options. A dataclass is a group of options that travel together."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

FILTERS = {
    "kalman": "KalmanFilter",
    "ekf": "EKF",
    "ukf": "UKF",
    "cubature": "CubatureFilter",
    "gauss-hermite": "GaussHermiteFilter",
    "polynomial": "PolynomialFilter",
    "mixed": "MixedFilter",
    "sle": "SLE",
    "carleman": "CarlemanFilter",
    "ensemble": "EnsembleFilter",
    "particle": "ParticleFilter",
    "imm": "IMM",
    "mhe": "MHE",
}
SOLVERS = ("tsit5", "dopri5", "dopri8", "bosh3", "heun", "kvaerno3", "kvaerno4", "kvaerno5")
FILTER_HELP = (
    f"{', '.join(FILTERS)}; or your own, as FILE.py:NAME or MODULE:NAME. Options follow a colon, "
    "as in ekf:gate=4,label=Gated."
)

Text = str | None
Texts = list[str] | None


def option(help: str, metavar: Text = None, *names: str, panel: Text = None, **more: Any) -> Any:
    metavar = metavar or " "  # a flag takes no value, so none is shown
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel, **more)


def count(help: str, least: int, most: int) -> Any:
    """An option that takes a whole number. Typer's own ranges would crowd the help."""

    def check(value: int) -> int:
        if not least <= value <= most:
            raise typer.BadParameter(f"it must be from {least} to {most:,}.")
        return value

    return option(help, "N", callback=check)


_solving = partial(option, panel="Solving the equations")
_reading = partial(option, panel="Reading the data (these override the model file)")
_output = partial(option, panel="Output")

ModelPath = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file: TOML or SBML.")]
_FILES = "CSV, TSV, xlsx, Parquet or MATLAB, perhaps compressed; - reads standard input."
DataPaths = Annotated[
    list[Path],
    typer.Argument(metavar="DATA", help=f"Files that each hold some columns: {_FILES}"),
]


def _own_data(context: typer.Context, model: Path) -> Path:
    """A PEtab problem names its data, so it stands for the DATA that a model file needs."""
    if Path(model).suffix.lower() in (".yaml", ".yml"):
        context.default_map = {"data": [model]}
    return model


ModelOrProblem = Annotated[
    Path,
    typer.Argument(
        metavar="MODEL",
        help="A model file: TOML or SBML. Or a PEtab problem's YAML file, with no DATA.",
        callback=_own_data,
    ),
]
PlanPaths = Annotated[
    list[Path] | None,
    typer.Argument(metavar="DATA", help="Files that give the times and inputs."),
]
Values = Annotated[Texts, option("Change a parameter. May be repeated.", "NAME=VALUE", "--set")]
Seed = Annotated[int, count("Seeds all random numbers.", 0, 2**32 - 1)]
Runs = Annotated[int, count("How many runs.", 1, 10**9)]
At = Annotated[Texts, option("A time to report at. May be repeated.", "TIME")]
Every = Annotated[Text, option("The step between times, such as 0.5 or, for dates, 15min.", "SPAN")]
Until = Annotated[Text, option("The last time, in the terms of the time column.", "TIME")]
Constants = Annotated[
    Texts, option("A constant input, without DATA. May be repeated.", "NAME=VALUE", "--input")
]


@dataclass(frozen=True)
class Solving:
    solver: Annotated[
        Text, _solving(f"{', '.join(SOLVERS)}. The last three suit stiff models.", "NAME")
    ] = None
    rtol: Annotated[float | None, _solving("The relative error allowed in a step.", "X")] = None
    atol: Annotated[float | None, _solving("An absolute error also allowed.", "X")] = None
    substeps: Annotated[int | None, _solving("Fixed steps in each interval.", "N")] = None
    switches: Annotated[Text, _solving("Where steps stop: all, jumps or none.", "WHICH")] = None
    solver_steps: Annotated[int | None, _solving("The most steps in an interval.", "N")] = None


@dataclass(frozen=True)
class Filtering(Solving):
    filter: Annotated[
        Text,
        option(f"{FILTER_HELP} By default kalman if linear, else ekf.", "NAME", "--filter", "-f"),
    ] = None
    seed: Seed = 0


@dataclass(frozen=True)
class Search:
    save: Annotated[
        Path | None, option("Write the fitted model file, or parameter table.", "FILE")
    ] = None
    free: Annotated[
        Texts, option("Fit these too: k, k=positive, k=real or k=LOW:HIGH.", "NAMES")
    ] = None
    fix: Annotated[Texts, option("Keep these at their values.", "NAMES")] = None
    per_experiment: Annotated[Texts, option("Fit these for each experiment.", "NAMES")] = None
    starts: Annotated[int, count("Search from this many starts.", 1, 1000)] = 1
    no_explore: Annotated[
        bool,
        option("Keep the first optimum, even if its residuals look wrong.", None, "--no-explore"),
    ] = False
    max_steps: Annotated[int, count("The most steps from each start.", 1, 10**9)] = 2000
    profile: Annotated[bool, option("Add profile intervals.", None, "--profile")] = False
    validate: Annotated[
        Texts,
        option(
            "Judge the fit on another file; or hold out the samples after a time, or the last "
            "share of them, such as 30%.",
            "WHAT",
        ),
    ] = None


@dataclass(frozen=True)
class Horizon:
    horizon: Annotated[Text, option("How far past the last observation.", "SPAN")] = None
    until: Until = None
    every: Every = None
    at: At = None


@dataclass(frozen=True)
class Comparison:
    filters: Annotated[
        Texts, option(f"May be repeated: {FILTER_HELP}", "NAME", "--filter", "-f")
    ] = None
    estimates: Annotated[
        Texts, option("Also score another program's estimates. May be repeated.", "[LABEL=]FILE")
    ] = None
    write_runs: Annotated[
        Path | None, option("Write the runs for another program: .npz, .mat or .csv.", "FILE")
    ] = None
    latex: Annotated[Path | None, option("Write the table for a paper.", "FILE")] = None
    runs: Runs = 1000
    truth: Annotated[Path | None, option("Simulate this model file instead.", "FILE")] = None
    set_truth: Annotated[
        Texts, option("Change a parameter for the simulation alone.", "NAME=VALUE")
    ] = None
    bound: Annotated[bool, option("Add the Cramér-Rao bound.", None, "--bound")] = False
    checkpoint: Annotated[Path | None, option("Save progress here; go on from it.", "FILE")] = None
    seed: Seed = 0


@dataclass(frozen=True)
class Reading:
    """The options of `read_data`, under the same names."""

    time_column: Annotated[Texts, _reading("Give it twice for a date and a time.", "NAME")] = None
    time_scale: Annotated[
        float | None, _reading("Column units (seconds, for dates) in one of model time.", "X")
    ] = None
    start: Annotated[Text, _reading("Where the prior sits.", "TIME")] = None
    first: Annotated[Text, _reading("Use the samples from this time on.", "TIME")] = None
    last: Annotated[Text, _reading("Use the samples up to this time.", "TIME")] = None
    date_format: Annotated[
        Text, _reading("Like %d/%m/%Y; or excel, matlab, unix, unix_ms or number.", "PATTERN")
    ] = None
    day_first: Annotated[
        bool | None, _reading("How to read 01/02/2024.", None, "--day-first/--month-first")
    ] = None
    zone: Annotated[Text, _reading("Of dates that state none, like Europe/Berlin.", "NAME")] = None
    repeated_hour: Annotated[Text, _reading("At a clock change: first or second.", "PASS")] = None
    sort: Annotated[bool | None, _reading("Sort the rows by time.", None, "--sort")] = None
    experiment: Annotated[Text, _reading("A column that splits the rows.", "NAME")] = None
    sheet: Annotated[Text, _reading("The workbook's sheet.", "NAME")] = None
    encoding: Annotated[Text, _reading("Such as cp1251.", "NAME")] = None
    separator: Annotated[Text, _reading("Between cells, such as ';' or tab.", "MARK")] = None
    decimal: Annotated[Text, _reading("The decimal mark, '.' or ','.", "MARK")] = None
    header_row: Annotated[int | None, _reading("The row of the column names.", "N")] = None
    skip_rows: Annotated[Texts, _reading("Such as 2,5,-1, where -1 is the last.", "ROWS")] = None
    missing: Annotated[Texts, _reading("Means 'no value'. May be repeated.", "WORD")] = None
    blank_inputs: Annotated[
        Texts, _reading("hold or a number; or INPUT=RULE, repeated.", "RULE")
    ] = None
    member: Annotated[Text, _reading("The file in a zip, or a MATLAB variable.", "NAME")] = None
    tag_column: Annotated[Text, _reading("In a long table, says what a row is of.", "NAME")] = None
    value_column: Annotated[Text, _reading("In a long table, holds the values.", "NAME")] = None
    duplicates: Annotated[Text, _reading("Values at one time: keep, first or last.", "RULE")] = None
    sensor_times: Annotated[
        Texts, _reading("A column's own time column. May be repeated.", "COLUMN=TIME")
    ] = None
    quality: Annotated[
        Texts, _reading("A column's quality column. May be repeated.", "COLUMN=QUALITY")
    ] = None
    good_quality: Annotated[Texts, _reading("Marks a good value. May be repeated.", "WORD")] = None
    dose_into: Annotated[
        Texts, _reading("The state that AMT goes into; or CMT=STATE, repeated.", "STATE")
    ] = None
    sd: Annotated[
        Texts, _reading("A column's standard deviations. May be repeated.", "COLUMN=SD")
    ] = None
    censoring: Annotated[
        Texts, _reading("A column's flags: 1 below its limit, -1 above.", "COLUMN=FLAGS")
    ] = None
    lower_limits: Annotated[
        Texts, _reading("Censor BLQ, and values up to this. May be repeated.", "COLUMN=X")
    ] = None
    upper_limits: Annotated[
        Texts, _reading("Censor values from this up. May be repeated.", "COLUMN=X")
    ] = None
    ignore_columns: Annotated[
        Texts, _reading("Leave this column out. May be repeated.", "NAME")
    ] = None


@dataclass(frozen=True)
class Output:
    table: Annotated[
        Path | None, _output("Write a .csv or .tsv file; - prints it.", "FILE", "--output", "-o")
    ] = None
    json: Annotated[bool, _output("Print one JSON object.", None, "--json")] = False
    report: Annotated[
        Path | None, _output("Write a self-contained HTML page.", "FILE", "--report")
    ] = None
    plot: Annotated[
        Path | None, _output("Write the main figure: .png, .svg or .pdf.", "FILE", "--plot")
    ] = None
    quiet: Annotated[bool, _output("Show no notes or progress.", None, "--quiet", "-q")] = False
    no_cache: Annotated[bool, _output("Keep no compiled code.", None, "--no-cache")] = False
