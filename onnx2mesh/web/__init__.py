"""A web page to mesh a model, look at the result and download it.

Guarantees: a client sees only its own model, cannot name a file on the server, and a model's text is
shown as text. There is no login.
"""

from importlib.util import find_spec

from ..base.errors import missing_extra

if find_spec("viser") is None:
    raise missing_extra("The web page", "viser", "web")

from .server import serve

__all__ = ["serve"]
