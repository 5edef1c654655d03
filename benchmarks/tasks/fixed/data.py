"""The fixed tasks' training and held-out examples. Python packages ship most of them."""

import ast
import collections
import functools
import pathlib
import re
import sysconfig
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import common
from benchmarks.tasks.fixed import pretrained
from benchmarks.tasks.tabular import r_table

Splits = tuple[common.Data, common.Data]  # The training examples, and the held-out ones.

REVIEW_VOCABULARY = 2000
_RARE_WORD = 1  # Word 0 is the padding.
_REVIEW_CONTEXT = 16
_PACKAGES = ("asyncio", "email", "http", "importlib", "logging", "unittest", "urllib", "xml")


@functools.cache
def docstrings() -> Splits:
    """Returns docstrings' first sentences, labelled by their package in the standard library."""
    labels: dict[str, int] = {}
    for label, package in enumerate(_PACKAGES):
        for sentence in _first_sentences(package):
            labels.setdefault(sentence, label)
    tokens = pretrained.bert_tokens(list(labels), 12)
    return _split(tokens, np.array(list(labels.values()), "int32"), 800, 400)


def _first_sentences(package: str) -> Iterator[str]:
    folder = pathlib.Path(sysconfig.get_path("stdlib"), package)
    for path in sorted(folder.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if not isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
                continue
            docstring = ast.get_docstring(node)
            if docstring:
                sentence = re.split(r"\.\s|\n\n", docstring)[0]
                yield " ".join(sentence.split()).rstrip(".")


@functools.cache
def few_cifar_images() -> Splits:
    """Returns 800 CIFAR-10 images to train on, with pixels from 0 to 1."""
    x, y = common.raw_images(common.CIFAR_FILE, 1300)
    return _split(x.astype("float32") / 255, y, 800, 500)


@functools.cache
def few_mnist_images() -> Splits:
    """Returns 800 MNIST images to train on, with three equal channels from 0 to 1."""
    x, y = common.raw_images(common.MNIST_FILE, 1300)
    return _split(np.float32(x[..., None].repeat(3, -1) / 255), y, 800, 500)


@functools.cache
def review_ratings() -> Splits:
    """Returns the first words of food reviews, labelled by whether they gave five stars.

    The reviews are from Amazon (McAuley and Leskovec, 2013).
    """
    table = r_table("modeldata/training_data")
    tokens = pretrained.bert_tokens(list(table.review), 16)
    return _split(tokens, np.array(table.score == "great", "int32"), 800, 400)


@functools.cache
def review_words() -> Splits:
    """Returns runs of words from the same reviews, with each next word as the target."""
    train_words = _review_text("modeldata/training_data")
    held_out_words = _review_text("modeldata/testing_data")
    commonest = collections.Counter(train_words).most_common(REVIEW_VOCABULARY - 2)
    vocabulary = {word: code for code, (word, _) in enumerate(commonest, _RARE_WORD + 1)}

    def examples(words: list[str], count: int) -> common.Data:
        used = words[: count * (_REVIEW_CONTEXT + 1)]
        codes = np.array([vocabulary.get(word, _RARE_WORD) for word in used], "int32")
        runs = codes.reshape(count, _REVIEW_CONTEXT + 1)
        return runs[:, :-1], runs[:, 1:]

    return examples(train_words, 1280), examples(held_out_words, 400)


def _review_text(table: str) -> list[str]:
    """Returns the words and punctuation of all of a table's reviews."""
    words = []
    for review in r_table(table).review:
        words += re.findall(r"[a-z']+|[.,!?]", review.lower().replace("<br />", " "))
    return words


@functools.cache
def smooth_function() -> Splits:
    """Returns the values of a smooth function of three variables, with no noise."""
    x = np.random.default_rng(0).uniform(-1, 1, (6096, 3))
    a, b, c = x.T
    y = np.sin(3 * a) * np.cos(2 * b) + np.exp(-2 * c**2) * a * b
    return _split_floats(x, y, 4096, 2000)


@functools.cache
def pendulum_force() -> Splits:
    """Returns the force f(t) under which sin u − u″ / 4π² = f has the solution u = sin 2πt."""
    t = np.random.default_rng(0).uniform(-1, 1, (5120, 1))
    u = np.sin(2 * np.pi * t)
    return _split_floats(t, np.sin(u) + u, 4096, 1024)


@functools.cache
def flights() -> Splits:
    """Returns 2013's flights from New York, with their minutes in the air as the target.

    The table is Wickham's nycflights13.
    """
    import pandas as pd

    table = r_table("nycflights13/flights").dropna(subset="air_time")
    columns = ["month", "day", "sched_dep_time", "dep_delay", "distance", "carrier", "origin"]
    features = pd.get_dummies(table[columns])
    (x, y), (x_held_out, y_held_out) = _split_floats(features, table.air_time, 64000, 10000)
    mean = x.mean(0)
    deviation = x.std(0)
    deviation[deviation == 0] = 1
    return ((x - mean) / deviation, y), ((x_held_out - mean) / deviation, y_held_out)


def _split(x: Any, y: Any, train_size: int, held_out_size: int) -> Splits:
    order = np.random.default_rng(0).permutation(len(x))
    train = order[:train_size]
    held_out = order[train_size : train_size + held_out_size]
    return (x[train], y[train]), (x[held_out], y[held_out])


def _split_floats(x: Any, y: Any, train_size: int, held_out_size: int) -> Splits:
    return _split(np.asarray(x, "float32"), np.asarray(y, "float32"), train_size, held_out_size)
