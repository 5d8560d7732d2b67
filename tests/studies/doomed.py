"""A study that saves after every block and never finishes: doomed.py CHECKPOINT."""

import os
import sys
import time

import jaxfilter as jf

jf.configure(cpu_devices=2)
# As in conftest.py: another level rounds the single-precision noise differently.
os.environ["XLA_FLAGS"] += " --xla_backend_optimization_level=1"

from oscillator import KEY, METHODS, MODEL, RUNS, TS  # noqa: E402

from jaxfilter.studies.blocks import Blocks  # noqa: E402

run = Blocks.run
Blocks.run = lambda self, first, stop: run(self, first, stop) if first < 700 else time.sleep(600)
options = {"block_size": 7, "checkpoint": sys.argv[1], "checkpoint_every": 0}
jf.monte_carlo(MODEL, METHODS, TS, runs=RUNS, key=KEY, **options)
