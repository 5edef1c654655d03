"""Draws real data, and prepares it in one of the ways that people do."""

import collections
import functools
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn import datasets

from benchmarks import common
from benchmarks.tasks.sampler import Draw
from benchmarks.tasks.tabular import CLASS, NUMBER, TABLES, codes, columns, r_table

PICTURE, NEXT_TOKEN = "picture", "next token"  # further kinds of target


class Target(NamedTuple):
    values: Any
    kind: str


class Source(NamedTuple):
    """Rows in random order, or a series in its own. Integer inputs are for embeddings."""

    inputs: list[Any]
    targets: list[Target]
    is_other: Any  # rows of another sort, for a model that comes trained on other data


def table(draw: Draw) -> Source:
    name = draw.pick(list(TABLES), "{}")
    order = draw.generator.permutation(len(columns(name)[0]))
    numbers, levels, y = (part[order] for part in columns(name))
    kind, is_other = TABLES[name].kind, _upper_half(numbers[:, 0])
    targets = [Target(_prepared_target(draw, y) if kind == NUMBER else y, kind)]
    if numbers.shape[1] > 4 and draw.chance(0.08, "a second output"):
        targets.append(Target(_prepared(numbers[:, -1], "standardised"), NUMBER))
        numbers = numbers[:, :-1]
    embedded = []
    if levels.size and draw.chance(0.2, "embedded categories"):
        widest = np.argsort(-levels.max(0), kind="stable")
        embedded, levels = list(levels.T[widest[:3]]), levels[:, widest[3:]]
    one_hot = [np.eye(column.max() + 1)[column] for column in levels.T]
    way = draw.pick({"standardised": 11, "raw": 5, "0 to 1": 4}, "{} inputs")
    if draw.chance(0.5):  # Some scale the whole matrix, and some only its numbers.
        numbers, one_hot = np.hstack([numbers, *one_hot]), []
    return Source([np.hstack([_prepared(numbers, way), *one_hot]), *embedded], targets, is_other)


def pictures(draw: Draw) -> Source:
    x, y = _pictures(draw.pick({"MNIST": 9, "CIFAR-10": 7, "digits": 3}, "{}"))
    order = draw.generator.permutation(len(x))[:20000]
    x, y = x[order], y[order]
    way = draw.pick({"0 to 1": 12, "standardised": 5, "0 to 255": 3}, "{} pixels")
    shown = {"0 to 1": x / 255, "standardised": (x - x.mean()) / x.std(), "0 to 255": x}[way]
    is_autoencoder = draw.chance(0.2, "autoencoder")
    return Source(
        [shown], [Target(x / 255, PICTURE) if is_autoencoder else Target(y, CLASS)], y < 5
    )


def text(draw: Draw) -> Source:
    name = draw.pick({"reviews": 3, "tweets": 2, "courses": 2, "pet names": 2, "titles": 1}, "{}")
    texts, labels = _texts(name)
    length = draw.pick([16, 32, 64] if name in ("reviews", "tweets") else [8, 12])
    counts = collections.Counter(token for each in texts for token in each)
    commonest = counts.most_common(draw.pick([500, 2000, 5000]))
    index = {token: code for code, (token, _) in enumerate(commonest, 2)}  # 0 pads, and 1 is rare.
    order = draw.generator.permutation(len(texts))
    x = np.zeros((len(order), length + 1), "int32")
    for row, at in enumerate(order):
        tokens = [index.get(token, 1) for token in texts[at][:length]]
        x[row, length + 1 - len(tokens) :] = tokens
    is_other = _upper_half((x > 0).sum(1))
    if labels is None:
        return Source([x[:, :-1]], [Target(x[:, 1:], NEXT_TOKEN)], is_other)
    return Source([x[:, 1:]], [Target(labels[order], CLASS)], is_other)


def series(draw: Draw) -> Source:
    name = draw.pick(list(_SERIES), "{} series")
    values = r_table(name)[_SERIES[name].split()].ffill().to_numpy("float64")[:20000]
    window, ahead = draw.pick([8, 12, 24], "window {}"), draw.pick([1, 3, 6])
    way = draw.pick({"standardised": 6, "0 to 1": 3, "raw": 1}, "{} values")
    values = _prepared(values, way)
    x = sliding_window_view(values[:-ahead], window, axis=0).transpose(0, 2, 1)
    y = values[window + ahead - 1 :, 0]
    return Source([x], [Target(y, NUMBER)], np.arange(len(y)) < len(y) // 2)


def ratings(draw: Draw) -> Source:
    name = draw.pick(list(_RATINGS), "{} ratings")
    whole, (rater, rated, mark) = r_table(name), _RATINGS[name]
    commonest = whole[rated].value_counts().sort_index().nlargest(draw.pick([100, 300, 1000]))
    kept = whole[whole[rated].isin(commonest.index)]
    kept = kept.iloc[draw.generator.permutation(len(kept))]
    inputs, y = [codes(kept[rater]), codes(kept[rated])], kept[mark].to_numpy("float64")
    return Source(inputs, [Target(_prepared_target(draw, y), NUMBER)], _upper_half(inputs[0]))


_SERIES = {
    "fpp2/elecdemand": "Demand Temperature WorkDay",
    "fpp2/calls": "x",
    "datasets/sunspot.month": "value",
    "mosaicData/Births": "births",
    "modeldata/Chicago": "ridership temp humidity",
    "nycflights13/weather": "temp dewp humid visib",
}
_RATINGS = {"dslabs/movielens": ("userId", "movieId", "rating"), "lme4/InstEval": ("s", "d", "y")}


def _prepared(values: Any, way: str) -> Any:
    if way == "raw":
        return values
    is_standard = way == "standardised"
    origin, unit = (
        (values.mean(0), values.std(0)) if is_standard else (values.min(0), np.ptp(values, 0))
    )
    return (values - origin) / np.where(unit > 0, unit, 1)


def _prepared_target(draw: Draw, y: Any) -> Any:
    return _prepared(y, draw.pick(["raw", "standardised"], "{} targets"))


def _upper_half(values: Any) -> Any:
    return np.argsort(np.argsort(values, kind="stable")) >= len(values) / 2


@functools.cache
def _pictures(name: str) -> tuple[Any, Any]:
    """At half their width, which keeps a run short. Pixels are from 0 to 255."""
    if name == "digits":
        digits = datasets.load_digits()
        return np.float32(digits.images[..., None] * 255 / 16), digits.target
    with np.load(
        common.data_file("mnist.npz" if name == "MNIST" else "cifar10_subset.npz")
    ) as file:
        x, y = file["x_train"], file["y_train"].ravel()
    side = x.shape[1] // 2
    return x.reshape(len(x), side, 2, side, 2, -1).mean((2, 4), "float32"), y


@functools.cache
def _texts(name: str) -> tuple[list[list[str]], Any]:
    """Returns words with labels, or letters with none."""

    def words(column: Any) -> list[list[str]]:
        return [re.findall(r"[a-z']+|[.,!?#@]", str(each).lower()) for each in column]

    if name == "reviews":  # McAuley and Leskovec's, of food on Amazon
        rows = r_table("modeldata/training_data")
        return words(rows.review), codes(rows.score)
    if name == "tweets":
        rows = r_table("dslabs/trump_tweets")
        return words(rows.text), codes(rows.source == "Twitter for Android")
    if name == "courses":
        rows = r_table("openintro/ucla_f18")
        commonest = rows.subject.value_counts().sort_index().nlargest(30)
        rows = rows[rows.subject.isin(commonest.index)]
        return words(rows.course), codes(rows.subject)
    is_pets = name == "pet names"
    column = (
        r_table("openintro/seattlepets").animal_name
        if is_pets
        else r_table("modeldata/tate_text").title
    )
    return [list(re.sub("[^a-z ]", "", each.lower())) for each in column.dropna()], None
