"""Lets a run that began before format 4 resume with the pixel scale and defaults that it had.

Those formats scaled pixels by another rule, and `tf-fractal train` mirrored images by default. Both
are part of a run's identity, so the old run has to be found before the data is read.
"""

import contextlib
import dataclasses
import functools
import io
import os
import pathlib

from tf_fractal.trainers import UsageError
from tf_fractal.trainers.data import loading
from tf_fractal.trainers.data.folder import ReadOptions
from tf_fractal.trainers.data.splits import Splits
from tf_fractal.trainers.training import formats, identity
from tf_fractal.trainers.training.chief import run_on_chief
from tf_fractal.trainers.training.cluster import Cluster
from tf_fractal.trainers.training.model_file import ModelFile
from tf_fractal.trainers.training.settings import Settings

_OLD_DEFAULT_AUGMENT = "mirror"


def adapt(
    settings: Settings, options: ReadOptions, cluster: Cluster, model_file: ModelFile | None
) -> tuple[Settings, ReadOptions]:
    """Returns the settings, and the way to read the data, with which this command's run began.

    They are returned as given unless the command resumes a run from before format 4.
    """
    records = run_on_chief(cluster.workers, lambda: _find_candidates(settings))

    @functools.cache
    def load_quietly(old_options: ReadOptions) -> Splits:
        with contextlib.redirect_stdout(io.StringIO()):
            return loading.load(settings, old_options)

    for folder, record in records.items():
        white = record["choices"]["white"]
        old_options = options._replace(is_before_format_4=True, deep_white=white)
        if settings.workdir is not None:
            return _with_default_augment(settings, record["run"]["augment"]), old_options
        # A default directory is named after the flags and the data as they were read then.
        old_settings = _with_default_augment(settings, _OLD_DEFAULT_AUGMENT)
        old_splits = load_quietly(old_options)
        old_run = identity.of_run(old_settings, old_splits, cluster.replicas, model_file)
        old_folder = identity.default_directory(old_settings, old_run)
        if pathlib.Path(old_folder) == pathlib.Path(folder):
            return old_settings, old_options
    return settings, options


def _find_candidates(settings: Settings) -> dict[str, formats.Record]:
    """Returns the records of old runs in --workdir, or in the directories it may default to."""
    if settings.workdir is None:
        prefix = identity.default_directory_prefix(settings)
        folders = sorted(pathlib.Path().glob(f"{prefix}-*"))
    else:
        folders = [pathlib.Path(settings.workdir).expanduser()]
    records = {}
    for folder in folders:
        try:
            record = formats.read_record(folder)
        except UsageError:
            continue  # `Workdir` reports a damaged record, if the run is to go there.
        if record["began_in_format"] < 4 and os.path.exists(folder / formats.CHECKPOINT):
            records[str(folder)] = record
    return records


def _with_default_augment(settings: Settings, augment: str) -> Settings:
    if settings.augment is not None:
        return settings
    return dataclasses.replace(settings, augment=augment)
