"""The library's messages speak of keywords. On the command line they speak of flags."""

import argparse
import re
from collections.abc import Iterable
from functools import partial

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_CALL = r"[A-Z]\w+\([^()]*\)"
_VALUE = rf"{_QUOTED}|{_CALL}|\([^()]*\)|\{{[^{{}}]*\}}|[\w+-]+(?:[.,][\w+-]+)*"
# The first alternative is the user's own text, a quoted name or a path, which stays as it is.
_PHRASE = re.compile(
    rf"""(?<!\w)(?:{_QUOTED})|[^\s'"=]*(?:=[^\s'"/]*)?/\S*|--[\w-]+
    |(?P<aside>\ \((?P<repeated>\w+)=(?:{_VALUE})?\))
    |(?<![\w.-])(?P<call>{_CALL})
    |(?<![\w.-])(?P<name>[a-z]\w*)(?P<equals>=(?P<value>{_VALUE})?)?(?![\w-]|\.\w)
     (?:\ \((?P<flag>--(?:{_QUOTED}|[^()])*)\))?""",
    re.VERBOSE,
)
_KERNELS = ("Exponential", "Matern", "Spherical", "Adaptive")


def in_flags(message: str, commands: Iterable[argparse.ArgumentParser]) -> str:
    """Respell ``tile_size=5``, ``na_values`` and ``Matern()`` as the commands take them."""
    flags = {flag for each in commands for flag in re.findall(r"--[\w-]+", each.format_usage())}
    return _PHRASE.sub(partial(_respell, flags), message)


def _respell(flags: set[str], found: re.Match[str]) -> str:
    if found["aside"]:  # as in "--resume (resume=True)"
        flag = _flag(found["repeated"])
        return "" if found.string[: found.start()].endswith(flag) else found[0]
    if found["call"]:
        return _kernel(found["call"]) or found[0]
    name = found["name"]
    if name is None:
        return found[0]
    flag, is_keyword = _flag(name), bool(found["equals"] or "_" in name)
    if found["flag"] and not (found["flag"] == flag and found["value"]):
        return found["flag"] if is_keyword or found["flag"] == flag else found[0]
    if not (is_keyword and flag in flags):
        return found[0]
    return _kernel(found["value"] or "") or _with_value(name, found["value"])


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _with_value(name: str, value: str | None) -> str:
    if value in (None, "True"):
        return _flag(name)
    text = str(value)
    if text.startswith("("):
        text = ",".join(item.strip(" '") for item in text.strip("(,)").split(","))
    elif re.fullmatch(r"[\d,]+|'[\w.-]+'", text):
        text = text.replace(",", "").strip("'")
    return f"{_flag(name)}{'=' if text.startswith('-') else ' '}{text}"


def _kernel(call: str) -> str | None:
    family, _, inside = call.partition("(")
    if family not in _KERNELS:
        return None
    given = re.findall(rf"(\w+)=({_VALUE})", inside)
    return " ".join([f"--kernel {family.lower()}", *(_with_value(*pair) for pair in given)])
