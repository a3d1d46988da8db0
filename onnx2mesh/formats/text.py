"""Text as editors and spreadsheets save it."""

from __future__ import annotations

import re


def as_utf8(data: bytes) -> bytes:
    """With plain line ends and spaces. Only numbers and keywords matter, so an unknown code page does no harm."""
    if encoding := wide_encoding(data):
        data = data.decode(encoding, errors="replace").encode()
    if not data.isascii():
        text = data.decode(errors="replace").replace("\ufeff", "").replace("\u2212", "-")
        # A lone byte that is no UTF-8 is taken for a legacy code page's hard space if it is that.
        data = re.sub(r"[\u00a0\u2009\u202f]", " ", data.decode("latin-1") if "\ufffd" in text else text).encode()
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\0\x1a")


def wide_encoding(data: bytes) -> str | None:
    if data[:4] in (b"\xff\xfe\0\0", b"\0\0\xfe\xff"):
        return "utf-32"
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return "utf-16"
    # Without a mark, it shows in every other byte of the first few letters.
    for encoding, letters, zeros in (("utf-16-le", data[:8:2], data[1:8:2]), ("utf-16-be", data[1:8:2], data[:8:2])):
        if zeros == bytes(4) and all(letters):
            return encoding
    return None


def decoded(data: bytes) -> str:
    return as_utf8(data).decode()
