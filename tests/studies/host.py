"""One of two processes that share a study: host.py FOLDER ADDRESS INDEX."""

import json
import os
import sys
from pathlib import Path

import jax

import jaxfilter as jf

folder, address, index = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
os.environ["no_grpc_proxy"] = "127.0.0.1"  # noqa: SIM112
jf.configure(cpu_devices=2)
# As in conftest.py: another level rounds the single-precision noise differently.
os.environ["XLA_FLAGS"] += " --xla_backend_optimization_level=1"
jax.distributed.initialize(
    address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate"
)

from oscillator import KEY, METHODS, MODEL, RUNS, TS  # noqa: E402

given = (MODEL, METHODS, TS)
refusal = ""
try:
    jf.monte_carlo(*given, runs=RUNS, key=jax.random.key(index))
except ValueError as error:
    refusal = str(error)
study = jf.monte_carlo(*given, runs=RUNS, key=KEY, checkpoint=folder / "study")
(folder / f"{index}.json").write_text(json.dumps(study.to_dict() | {"refusal": refusal}))
jax.distributed.shutdown()
