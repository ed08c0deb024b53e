"""A study for other tests to run, kill and resume: folder, output, then any address and rank."""

import sys

import jax
import numpy as np

import jgmm

REPLICATIONS = 2000
MODEL = jgmm.GMM(lambda t, x: x - t, 0.0)


def run(folder):
    return jgmm.monte_carlo(
        MODEL,
        lambda key: jax.random.normal(key, (20_000,)),
        replications=REPLICATIONS,
        checkpoint=folder,
        chunk_size=50,
    )


def join(address, rank, **options):
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        **options,
    )


if __name__ == "__main__":
    folder, output, *cluster = sys.argv[1:]
    if cluster:
        join(*cluster, heartbeat_timeout_seconds=10, shutdown_timeout_seconds=10)
    jgmm.set_precision("float64")
    np.save(output, run(folder).params)
