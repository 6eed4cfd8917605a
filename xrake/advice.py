"""Slots in a message, which Python and the command line each spell in their own way.

A message is a string, so that it can be joined, cut into lines and sent between processes. A slot holds both of
its spellings between marks. Whoever shows the message picks one, with `for_python` or `for_flags`.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Container, Iterator, Mapping
from contextvars import ContextVar

# Unicode reserves these noncharacters for a program's own use, and `repr` escapes them in a label.
_OPEN, _OR, _CLOSE = "\ufdd0", "\ufdd1", "\ufdd2"
_SLOT = re.compile(f"{_OPEN}(.*?){_OR}(.*?){_CLOSE}", re.DOTALL)

_KEYS: ContextVar[Container[str]] = ContextVar("keys", default=())

_SWITCHES = {
    "convert_units": ("--convert-units", "no --convert-units"),
    "split": ("--split", "no --split"),
    "cyclic": ("--cyclic", "no --cyclic"),
    "compress": ("--compress", "--no-compress"),
    "dayfirst": ("--dayfirst", "--monthfirst"),
    "sort": ("--sort", "--no-sort"),
    "integers": ("--integers", "no --integers"),
}
"""The keywords whose flag takes no value: how True is spelled, and how False is."""


def for_python(message: str) -> str:
    return _SLOT.sub(r"\1", message)


def for_flags(message: str) -> str:
    return _SLOT.sub(r"\2", message)


def slots(message: str) -> list[tuple[str, str]]:
    """List the two spellings of each slot."""
    return _SLOT.findall(message)


def either(python: str, flags: str) -> str:
    """Words that differ between Python and the command line."""
    return f"{_OPEN}{for_python(python)}{_OR}{for_flags(flags)}{_CLOSE}"


def in_python(words: str) -> str:
    """Words that the command line leaves out, such as an example of xarray's methods."""
    return either(words, "")


def argument(name: str) -> str:
    """An argument as the subject of a sentence: ``max_iter`` or ``--max-iter``."""
    return either(name, flag(name))


def keyword(name: str, value: object = ...) -> str:
    """An argument as it is passed: ``loss='chi2'`` or ``--loss chi2``."""
    if value is ...:
        return either(f"{name}=", flag(name))
    return either(f"{name}={_literal(value)}", _flags(name, value))


def on_the_margin(name: str, value: object) -> str:
    """The clause that gives one margin an argument."""
    own = f"FILE,{name}={_word(value)}"
    flags = f"write --margin {own}"
    if name == "how":
        flags = f"add {_flags(name, value)}, or for one margin of several write {own}"
    return either(f"write xrake.Margin(..., {name}={_literal(value)})", flags)


@contextlib.contextmanager
def as_keys(names: Container[str]) -> Iterator[None]:
    """Meanwhile these arguments are keys of a margin on the command line, since their flags are the data's."""
    token = _KEYS.set(names)
    try:
        yield
    finally:
        _KEYS.reset(token)


def flag(name: str) -> str:
    if name in _KEYS.get():
        return f"the margin's key {name}"
    return "--" + name.replace("_", "-")


def _literal(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.9g}".replace("inf", "np.inf")
    return repr(value)


def _flags(name: str, value: object) -> str:
    if name in _KEYS.get():
        return f"{flag(name)}={_word(value)}"
    if name in _SWITCHES and isinstance(value, bool):
        return _SWITCHES[name][not value]
    if not isinstance(value, Mapping):
        return f"{flag(name)} {_word(value)}"
    pairs = [
        f"{flag(name)} {_word(f'{dim}={label}')}"
        for dim, labels in value.items()
        for label in (labels if isinstance(labels, list) else [labels])
    ]
    return " ".join(pairs) or f"{flag(name)} none"


def _word(value: object) -> str:
    """Write a value as it is typed in a shell."""
    if isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    word = f"{value:.9g}" if isinstance(value, float) else str(value)
    if isinstance(value, bool):
        word = word.lower()
    return word if re.fullmatch(r"[\w=.,:+-]*\w", word) else "'" + word.replace("'", "'\\''") + "'"
