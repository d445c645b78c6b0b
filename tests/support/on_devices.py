"""A program that the device tests launch: `on_devices.py [ADDRESS COUNT INDEX]`."""

import json
import sys

import jax
import numpy as np
from toy_models import DRIFT_SERIES, Drift

import smcjax


def outcomes():
    def member(key):
        return smcjax.particle_filter(key, Drift(), DRIFT_SERIES, 50).log_likelihood

    key = jax.random.key(0)
    large = smcjax.particle_filter(key, Drift(), DRIFT_SERIES, 400, devices=jax.devices())
    return {
        "devices": jax.device_count(),
        "batch": np.asarray(smcjax.batch(member, jax.random.split(key, 11), 8)).tolist(),
        "large": float(large.log_likelihood),
        "particles a device": len(large.particles.addressable_shards[0].data),
    }


if __name__ == "__main__":
    if len(sys.argv) > 1:
        address, count, index = sys.argv[1:]
        jax.distributed.initialize(
            address,
            int(count),
            int(index),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
    print("\n" + json.dumps(outcomes()))
