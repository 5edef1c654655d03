"""Finds and names the GPUs that a run uses, and gives advice if there is none."""

import collections
import os

import tensorflow as tf

from tf_fractal.trainers.training.settings import Settings


def gpus_for(settings: Settings) -> list[tf.config.PhysicalDevice]:
    """Returns the GPUs of this machine that the flags let a run use."""
    if settings.cpu_replicas is not None:
        return []
    gpus = tf.config.list_physical_devices("GPU")
    if settings.strategy == "none":
        return gpus[:1]
    return gpus


def describe(gpus: list[tf.config.PhysicalDevice]) -> str:
    """Returns the devices in words, such as "2 × Tesla V100" or "the CPU"."""
    if not gpus:
        return "the CPU"
    details = [tf.config.experimental.get_device_details(gpu) for gpu in gpus]
    counts = collections.Counter(detail.get("device_name", "GPU") for detail in details)
    return ", ".join(f"{count} × {name}" for name, count in counts.items())


def why_no_gpu() -> str:
    """Returns what to try when TensorFlow lists no GPU, which it explains only in its C++ log."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible in ("", "-1"):
        return f"No GPU found: CUDA_VISIBLE_DEVICES={visible!r} hides them."
    if not tf.test.is_built_with_cuda():
        return "No GPU found: TensorFlow has CUDA only in its builds for Linux, WSL2 included."
    return (
        'No GPU found. If you have one, install NVIDIA\'s driver and run `pip install ".[gpu]"`; '
        "TF_CPP_MIN_LOG_LEVEL=0 shows what is missing."
    )
