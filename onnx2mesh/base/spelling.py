"""Respells the flags in a message as the keywords of the Python API."""

from __future__ import annotations

import re

_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_WORDS = "negative|positive|exact|adaptive|grid|cpu|cuda|all|first|last|finite"
_SWITCHES = {"cap", "certify", "dequantize", "fill_cavities", "fill_holes", "normals", "polygons"}
# A user's own text stands in quotes, which come first so that nothing in it is taken for a flag.
_FLAG = re.compile(
    r"(?<!\w)'.*?'(?!\w)|(?<![\w/.-])--(?P<name>[a-z]+(?:-[a-z]+)*)"
    rf"(?: (?:(?P<input>\S+)=FILE\.npy|(?P<text>{_NUMBER}%|\S+:\d,\d,\d|(?:{_WORDS}|NAME)\b)"
    rf"|(?P<numbers>{_NUMBER}(?: {_NUMBER})*|K\b)))?"
)


def in_keywords(message: str) -> str:
    """
    >>> in_keywords("Add --tolerance 0.05% and --cap, or give --bounds 0 0 0 1 1 1.")
    'Add tolerance="0.05%" and cap=True, or give bounds=(0, 0, 0, 1, 1, 1).'
    """
    return _FLAG.sub(_as_keyword, message)


def _as_keyword(flag: re.Match[str]) -> str:
    if not flag["name"]:
        return flag[0]
    name = flag["name"].replace("-", "_")
    if flag["input"]:
        return f'{name}={{"{flag["input"]}": array}}'
    if flag["text"]:
        return f'{name}="{flag["text"]}"'
    if numbers := flag["numbers"]:
        return f"{name}=({numbers.replace(' ', ', ')})" if " " in numbers else f"{name}={numbers}"
    return f"{name}=True" if name in _SWITCHES else f"{name}="
