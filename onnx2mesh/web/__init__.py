"""A web page to mesh a model, look at the result and download it."""

from importlib.util import find_spec

from ..errors import missing_extra

if find_spec("viser") is None:
    raise missing_extra("The web page", "viser", "web")

from .server import serve

__all__ = ["serve"]
