"""Compile the main calls for an A100, with no device, and print what XLA planned as JSON."""

import json
import re
import sys
from unittest import mock

import jax
from jax.experimental import topologies

import gpucur
from gpucur.backends.jax import JaxBackend

#: NVIDIA's published figures for the 40 GB model, under XLA's names.
LIMITS = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 40 * 2**30,
    "memory_bandwidth": 1555 * 10**9,
    "cuda_compute_capability": "{ major: 8 }",
}


def likelihood(X, seed):
    return gpucur.regress(
        gpucur.KernelMatrix(X), X[:, 0], 200, shift=0.1, rng=seed
    ).log_likelihood()


CALLS = {
    "cur": (lambda A, seed: gpucur.cur(A, 200, rng=seed), (20_000, 10_000)),
    "nystrom": (
        lambda X, seed: gpucur.nystrom(gpucur.KernelMatrix(X), 1000, rng=seed),
        (10**6, 16),
    ),
    "neighbours": (
        lambda X, seed: gpucur.regress(
            gpucur.KernelMatrix(X), X[:, 0], 100, shift=0.1, neighbors=30, rng=seed
        ).log_likelihood(),
        (10**5, 16),
    ),
    "regress": (jax.grad(likelihood), (10**5, 16)),
}


def plan(name):
    limits = " ".join(f"{key}: {value}" for key, value in LIMITS.items())
    target = f'gpu_device_info {{ {limits} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    place, (call, shape) = jax.sharding.SingleDeviceSharding(topology.devices[0]), CALLS[name]
    arguments = (
        jax.ShapeDtypeStruct(*kind, sharding=place) for kind in ((shape, "f4"), ((), "i4"))
    )
    with mock.patch.multiple(
        JaxBackend, on_gpu=True, memory=lambda _: LIMITS["device_memory_size"]
    ):
        compiled = jax.jit(call).lower(*arguments).compile()
    memory = compiled.memory_analysis()
    return {
        "bytes": memory.temp_size_in_bytes + memory.output_size_in_bytes,
        "calls": sorted(set(re.findall(r'custom_call_target="([^"]+)"', compiled.as_text()))),
    }


if __name__ == "__main__":
    print(json.dumps(plan(sys.argv[1])))
