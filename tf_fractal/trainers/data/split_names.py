"""Tells from a folder's name which split it holds: its role is "train", "test" or "validation"."""

import re

# The words that give a folder each role, in order of preference.
ROLE_WORDS = {
    "train": ("train", "training"),
    "test": ("test", "testing"),
    "validation": ("val", "valid", "validation", "eval", "evaluation", "dev", "holdout"),
}
# Words that say nothing about a folder, as in `training_set`.
FILLER_WORDS = ("set", "data", "images")

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_TRAILING_FILLERS = re.compile(f"({'|'.join(FILLER_WORDS)})+$")


def role_of(name: str) -> str | None:
    """Returns the role that the name suggests, or None if it suggests none or several.

    It understands names such as `training_set`, `seg_test`, `TrainImages` and `val2017`.
    """
    words = _meaningful_words(name)
    roles = [role for role, role_words in ROLE_WORDS.items() if words.intersection(role_words)]
    if len(roles) != 1:
        return None
    return roles[0]


def certain_role_of(name: str) -> str | None:
    """Returns the role only if the name says nothing else.

    `training_set` is surely a split, whereas `train station` may well be a class.
    """
    if len(_meaningful_words(name)) != 1:
        return None
    return role_of(name)


def _meaningful_words(name: str) -> set[str]:
    words = {_TRAILING_FILLERS.sub("", word.lower()) for word in _WORD.findall(name)}
    return words - {""}
