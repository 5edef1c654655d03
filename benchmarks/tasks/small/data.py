"""Samples a real data set, and preprocesses it in one of the ways that people do."""

import collections
import functools
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn import datasets

from benchmarks import common
from benchmarks.tasks import tabular
from benchmarks.tasks.sampler import Sampler
from benchmarks.tasks.tabular import CLASS, NUMBER, category_codes, r_table

# Kinds of target, besides those of tabular data.
IMAGE = "image"
NEXT_TOKEN = "next token"

_MOST_EXAMPLES = 20_000
_MOST_EMBEDDED_COLUMNS = 3
_RARE_TOKEN = 1  # Token 0 is the padding.
_COURSE_SUBJECTS = 30

# Each time series has its columns. The first is the one to forecast.
_SERIES = {
    "fpp2/elecdemand": ["Demand", "Temperature", "WorkDay"],
    "fpp2/calls": ["x"],
    "datasets/sunspot.month": ["value"],
    "mosaicData/Births": ["births"],
    "modeldata/Chicago": ["ridership", "temp", "humidity"],
    "nycflights13/weather": ["temp", "dewp", "humid", "visib"],
}
# Each table of ratings has its columns for the user, the item and the rating.
_RATINGS = {"dslabs/movielens": ("userId", "movieId", "rating"), "lme4/InstEval": ("s", "d", "y")}


class Target(NamedTuple):
    """The values that one output of the model should predict, and their kind."""

    values: Any
    kind: str


class Dataset(NamedTuple):
    """Examples in random order, or the windows of a time series in their own.

    Attributes:
        inputs: One array for each input of the model. Integer inputs are for embeddings.
        targets: One target for each output of the model.
        is_other_domain: Marks about half of the examples, which differ in kind from the rest.
            A task on transfer learning pretrains on them.
    """

    inputs: list[Any]
    targets: list[Target]
    is_other_domain: Any


def table(sampler: Sampler) -> Dataset:
    """Samples a tabular data set."""
    name = sampler.choose(list(tabular.TABLES), "{}")
    parts = tabular.features_and_target(name)
    order = sampler.generator.permutation(len(parts[0]))
    numbers, categories, y = (part[order] for part in parts)
    is_other_domain = _upper_half(numbers[:, 0])

    kind = tabular.TABLES[name].kind
    if kind == NUMBER:
        y = _scaled_target(sampler, y)
    targets = [Target(y, kind)]
    if numbers.shape[1] > 4 and sampler.chance(0.08, "a second output"):
        targets.append(Target(_scaled(numbers[:, -1], "standardised"), NUMBER))
        numbers = numbers[:, :-1]

    embedded = []
    if categories.size and sampler.chance(0.2, "embedded categories"):
        largest_first = np.argsort(-categories.max(0), kind="stable")
        embedded = list(categories.T[largest_first[:_MOST_EMBEDDED_COLUMNS]])
        categories = categories[:, largest_first[_MOST_EMBEDDED_COLUMNS:]]
    one_hot = [np.eye(column.max() + 1)[column] for column in categories.T]

    scaling = sampler.choose({"standardised": 11, "raw": 5, "0 to 1": 4}, "{} inputs")
    if sampler.chance(0.5):  # Some people scale the whole matrix, and some only its numbers.
        features = _scaled(np.hstack([numbers, *one_hot]), scaling)
    else:
        features = np.hstack([_scaled(numbers, scaling), *one_hot])
    return Dataset([features, *embedded], targets, is_other_domain)


def images(sampler: Sampler) -> Dataset:
    """Samples a set of images, to classify or to reconstruct."""
    pixels, labels = _load_images(sampler.choose({"MNIST": 9, "CIFAR-10": 7, "digits": 3}, "{}"))
    order = sampler.generator.permutation(len(pixels))[:_MOST_EXAMPLES]
    pixels = pixels[order]
    labels = labels[order]
    scaling = sampler.choose({"0 to 1": 12, "standardised": 5, "0 to 255": 3}, "{} pixels")
    if scaling == "0 to 1":
        x = pixels / 255
    elif scaling == "standardised":
        x = (pixels - pixels.mean()) / pixels.std()
    else:
        x = pixels
    if sampler.chance(0.2, "autoencoder"):
        target = Target(pixels / 255, IMAGE)
    else:
        target = Target(labels, CLASS)
    return Dataset([x], [target], labels < 5)


def text(sampler: Sampler) -> Dataset:
    """Samples a set of texts, to classify by their words or to continue letter by letter."""
    odds = {"reviews": 3, "tweets": 2, "courses": 2, "pet names": 2, "titles": 1}
    name = sampler.choose(odds, "{}")
    texts, labels = _load_texts(name)
    length = sampler.choose([16, 32, 64] if name in ("reviews", "tweets") else [8, 12])
    counts = collections.Counter(token for tokens in texts for token in tokens)
    commonest = counts.most_common(sampler.choose([500, 2000, 5000]))
    vocabulary = {token: code for code, (token, _) in enumerate(commonest, _RARE_TOKEN + 1)}

    order = sampler.generator.permutation(len(texts))
    x = np.zeros((len(order), length + 1), "int32")
    for example, index in enumerate(order):
        codes = [vocabulary.get(token, _RARE_TOKEN) for token in texts[index][:length]]
        x[example, length + 1 - len(codes) :] = codes
    is_long = _upper_half((x > 0).sum(1))
    if labels is None:
        return Dataset([x[:, :-1]], [Target(x[:, 1:], NEXT_TOKEN)], is_long)
    return Dataset([x[:, 1:]], [Target(labels[order], CLASS)], is_long)


def series(sampler: Sampler) -> Dataset:
    """Samples a time series, to forecast from a window of its past."""
    name = sampler.choose(list(_SERIES), "{} series")
    values = r_table(name)[_SERIES[name]].ffill().to_numpy("float64")[:_MOST_EXAMPLES]
    window = sampler.choose([8, 12, 24], "window {}")
    horizon = sampler.choose([1, 3, 6])
    scaling = sampler.choose({"standardised": 6, "0 to 1": 3, "raw": 1}, "{} values")
    values = _scaled(values, scaling)
    x = sliding_window_view(values[:-horizon], window, axis=0).transpose(0, 2, 1)
    y = values[window + horizon - 1 :, 0]
    is_early = np.arange(len(y)) < len(y) // 2
    return Dataset([x], [Target(y, NUMBER)], is_early)


def ratings(sampler: Sampler) -> Dataset:
    """Samples users' ratings of the most often rated items."""
    name = sampler.choose(list(_RATINGS), "{} ratings")
    user, item, rating = _RATINGS[name]
    frame = _commonest(r_table(name), item, sampler.choose([100, 300, 1000]))
    frame = frame.iloc[sampler.generator.permutation(len(frame))]
    users = category_codes(frame[user])
    items = category_codes(frame[item])
    y = _scaled_target(sampler, frame[rating].to_numpy("float64"))
    return Dataset([users, items], [Target(y, NUMBER)], _upper_half(users))


def _scaled(values: Any, scaling: str) -> Any:
    """Returns the columns "raw", "standardised" or scaled from "0 to 1"."""
    if scaling == "raw":
        return values
    if scaling == "standardised":
        origin = values.mean(0)
        unit = values.std(0)
    else:
        origin = values.min(0)
        unit = np.ptp(values, 0)
    return (values - origin) / np.where(unit > 0, unit, 1)


def _scaled_target(sampler: Sampler, y: Any) -> Any:
    return _scaled(y, sampler.choose(["raw", "standardised"], "{} targets"))


def _upper_half(values: Any) -> Any:
    """Returns a mask of the values whose rank is in the upper half."""
    ranks = np.argsort(np.argsort(values, kind="stable"))
    return ranks >= len(values) / 2


def _commonest(frame: Any, column: str, count: int) -> Any:
    """Returns the part of a data frame that has one of a column's `count` commonest values."""
    commonest = frame[column].value_counts().sort_index().nlargest(count)
    return frame[frame[column].isin(commonest.index)]


@functools.cache
def _load_images(name: str) -> tuple[Any, Any]:
    """Returns pixels from 0 to 255, and labels. Larger images are halved, to keep a run short."""
    if name == "digits":
        digits = datasets.load_digits()
        return np.float32(digits.images[..., None] * 255 / 16), digits.target
    file_name = common.MNIST_FILE if name == "MNIST" else common.CIFAR_FILE
    with np.load(common.data_file(file_name)) as file:
        x = file["x_train"]
        y = file["y_train"].ravel()
    side = x.shape[1] // 2
    return x.reshape(len(x), side, 2, side, 2, -1).mean((2, 4), "float32"), y


@functools.cache
def _load_texts(name: str) -> tuple[list[list[str]], Any]:
    """Returns texts as words with their labels, or as letters with None."""
    if name == "reviews":  # McAuley and Leskovec's, of food on Amazon
        frame = r_table("modeldata/training_data")
        return _words(frame.review), category_codes(frame.score)
    if name == "tweets":
        frame = r_table("dslabs/trump_tweets")
        return _words(frame.text), category_codes(frame.source == "Twitter for Android")
    if name == "courses":
        frame = _commonest(r_table("openintro/ucla_f18"), "subject", _COURSE_SUBJECTS)
        return _words(frame.course), category_codes(frame.subject)
    if name == "pet names":
        return _letters(r_table("openintro/seattlepets").animal_name), None
    return _letters(r_table("modeldata/tate_text").title), None


def _words(column: Any) -> list[list[str]]:
    return [re.findall(r"[a-z']+|[.,!?#@]", str(value).lower()) for value in column]


def _letters(column: Any) -> list[list[str]]:
    return [list(re.sub("[^a-z ]", "", value.lower())) for value in column.dropna()]
