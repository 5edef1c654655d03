"""The tasks' training and held-out sets. None is downloaded: packages ship most of them."""

import ast
import collections
import functools
import pathlib
import re
import sysconfig
from typing import Any

import numpy as np

from benchmarks import common
from benchmarks.tasks.fixed import pretrained
from benchmarks.tasks.tabular import r_table

Splits = tuple[common.Data, common.Data]
MODEL_WORDS = 2000
PACKAGES = ("asyncio", "email", "http", "importlib", "logging", "unittest", "urllib", "xml")


def _split(x: Any, y: Any, count: int, held_out: int) -> Splits:
    x, y = np.asarray(x, "float32"), np.asarray(y, "float32")
    return _deal(x, y, count, held_out)


def _deal(x: Any, y: Any, count: int, held_out: int) -> Splits:
    rows = np.random.default_rng(0).permutation(len(x))
    train, test = rows[:count], rows[count : count + held_out]
    return (x[train], y[train]), (x[test], y[test])


def _standardised(splits: Splits) -> Splits:
    (x, y), (x_test, y_test) = splits
    mean, deviation = x.mean(0), x.std(0)
    deviation[deviation == 0] = 1
    return ((x - mean) / deviation, y), ((x_test - mean) / deviation, y_test)


@functools.cache
def docstrings() -> Splits:
    """Which package of Python's standard library a docstring's first sentence comes from."""
    labels: dict[str, int] = {}
    kinds = (ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)
    for label, package in enumerate(PACKAGES):
        for path in sorted(pathlib.Path(sysconfig.get_path("stdlib"), package).rglob("*.py")):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, kinds) and (text := ast.get_docstring(node)):
                    sentence = " ".join(re.split(r"\.\s|\n\n", text)[0].split())
                    labels.setdefault(sentence.rstrip("."), label)
    tokens = pretrained.bert_tokens(list(labels), 12)
    return _deal(tokens, np.array(list(labels.values()), "int32"), 800, 400)


@functools.cache
def few_pictures() -> Splits:
    """800 pictures of the CIFAR-10 subset, with pixels in 0–1."""
    with np.load(common.data_file("cifar10_subset.npz")) as file:
        x, y = file["x_train"][:1300], file["y_train"][:1300]
    return _deal(x.astype("float32") / 255, y.ravel().astype("int32"), 800, 500)


@functools.cache
def few_digits() -> Splits:
    """800 MNIST pictures, with three equal colours in 0–1."""
    with np.load(common.data_file("mnist.npz")) as file:
        x, y = file["x_train"][:1300], file["y_train"][:1300]
    return _deal(np.float32(x[..., None].repeat(3, -1) / 255), y.astype("int32"), 800, 500)


@functools.cache
def review_verdicts() -> Splits:
    """Whether a food review, of those below, gave five stars, by its first words."""
    table = r_table("modeldata/training_data")
    tokens = pretrained.bert_tokens(list(table.review), 16)
    return _deal(tokens, np.array(table.score == "great", "int32"), 800, 400)


def _reviews(vocabulary: int) -> list[tuple[list[list[int]], Any]]:
    """Amazon's food reviews (McAuley and Leskovec, 2013). Word 0 pads, and 1 is any rare one."""
    tables = [r_table(f"modeldata/{name}") for name in ("training_data", "testing_data")]
    texts = [
        [re.findall(r"[a-z']+|[.,!?]", text.lower().replace("<br />", " ")) for text in t.review]
        for t in tables
    ]
    counts = collections.Counter(word for text in texts[0] for word in text)
    index = {word: i for i, (word, _) in enumerate(counts.most_common(vocabulary - 2), 2)}
    return [
        ([[index.get(word, 1) for word in text] for text in part], table.score == "great")
        for part, table in zip(texts, tables, strict=True)
    ]


@functools.cache
def review_words() -> Splits:
    """The next word of a review."""

    def lines(texts: list[list[int]], count: int) -> common.Data:
        words = np.concatenate(texts)[: count * 17].reshape(count, 17).astype("int32")
        return words[:, :-1], words[:, 1:]

    (train, _), (test, _) = _reviews(MODEL_WORDS)
    return lines(train, 1280), lines(test, 400)


@functools.cache
def smooth_function() -> Splits:
    x = np.random.default_rng(0).uniform(-1, 1, (6096, 3))
    a, b, c = x.T
    return _split(x, np.sin(3 * a) * np.cos(2 * b) + np.exp(-2 * c**2) * a * b, 4096, 2000)


@functools.cache
def pendulum_force() -> Splits:
    """The force f(t) under which sin u − u″ / 4π² = f has the solution u = sin 2πt."""
    t = np.random.default_rng(0).uniform(-1, 1, (5120, 1))
    u = np.sin(2 * np.pi * t)
    return _split(t, np.sin(u) + u, 4096, 1024)


@functools.cache
def flights() -> Splits:
    """Minutes in the air of 2013's flights from New York (Wickham's nycflights13)."""
    import pandas as pd

    table = r_table("nycflights13/flights").dropna(subset="air_time")
    columns = ["month", "day", "sched_dep_time", "dep_delay", "distance", "carrier", "origin"]
    return _standardised(_split(pd.get_dummies(table[columns]), table.air_time, 64000, 10000))
