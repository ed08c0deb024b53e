"""These tests need the environment that `make test-accelerators` makes."""

import os
import sys

import pytest

if "jax" in sys.modules and os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
    raise pytest.UsageError("JAX was imported too soon. Run `make test-accelerators`.")

# libtpu reads these when it loads. Without the first it would ask a cloud's metadata server.
os.environ["TPU_SKIP_MDS_QUERY"] = "1"
os.environ["TPU_ACCELERATOR_TYPE"] = "v5litepod-4"
os.environ["TPU_WORKER_HOSTNAMES"] = "localhost"
os.environ["JAX_PLATFORMS"] = "cpu"
