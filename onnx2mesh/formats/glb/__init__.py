"""Binary glTF. It has y up, and its vertex colours are linear, where a network's are sRGB.

Guarantees: what is read is the default scene as a viewer shows it at rest, or else the missing feature is named.
"""

from .reading import read
from .writing import offset_of, write

__all__ = ["offset_of", "read", "write"]
