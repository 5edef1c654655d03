"""Names the devices in use, and says why a GPU is not among them."""

import collections
import contextlib
import os
import pathlib
import shutil
import sys

import tensorflow as tf

_PCI_DEVICES = pathlib.Path("/sys/bus/pci/devices")
_NVIDIA_DRIVER = pathlib.Path("/proc/driver/nvidia")
_NVIDIA_VENDOR, _DISPLAY_CLASS = "0x10de", "0x03"


def describe(gpus: list[tf.config.PhysicalDevice]) -> str:
    details = (tf.config.experimental.get_device_details(gpu) for gpu in gpus)
    counts = collections.Counter(each.get("device_name", "GPU") for each in details)
    return ", ".join(f"{count} × {name}" for name, count in counts.items()) or "the CPU"


def why_no_gpu() -> str:
    """TensorFlow tells this only in its C++ log, and falls back to the CPU."""
    has_driver = _NVIDIA_DRIVER.exists() or shutil.which("nvidia-smi") is not None
    if not (has_driver or _has_nvidia_card()):
        return "No GPU found."
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) in ("", "-1"):
        fix = f"CUDA_VISIBLE_DEVICES={visible!r} hides it"
    elif sys.platform == "win32":
        fix = "on Windows, TensorFlow uses GPUs only under WSL2"
    elif not has_driver:
        fix = "install NVIDIA's driver, or start the container with `--gpus all`"
    elif not tf.test.is_built_with_cuda():
        fix = "this build of TensorFlow has no CUDA support"
    else:
        fix = 'run `pip install ".[gpu]"`, or set TF_CPP_MIN_LOG_LEVEL=0 to see what is missing'
    return f"An NVIDIA GPU is present but unusable: {fix}."


def _has_nvidia_card() -> bool:
    with contextlib.suppress(OSError):
        return any(
            (device / "vendor").read_text().strip() == _NVIDIA_VENDOR
            and (device / "class").read_text().startswith(_DISPLAY_CLASS)
            for device in _PCI_DEVICES.iterdir()
        )
    return False
