"""Say when a command runs on the CPU though the machine has a GPU."""

import os
import subprocess
import sys

import jax


def _has_gpu() -> bool:
    """Whether NVIDIA's driver lists one."""
    try:
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, timeout=10)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return listed.stdout.startswith(b"GPU ")


def warn_if_a_gpu_is_unused() -> None:
    """This starts JAX's devices. It is silent if the user has chosen the CPU."""
    is_chosen = jax.config.values["jax_platforms"] == "cpu"
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if jax.default_backend() == "cpu" and not (is_chosen or is_hidden) and _has_gpu():
        print(
            "jax-ofdma: warning: this machine has a GPU, but JAX fell back to the CPU. Install "
            'its CUDA plug-in with pip install "jax[cuda13]", or "jax[cuda12]" for an older card '
            "or driver. JAX_PLATFORMS=cpu chooses the CPU without this warning.",
            file=sys.stderr,
        )
