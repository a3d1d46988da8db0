"""The example models."""

from __future__ import annotations

from pathlib import Path


def example_models() -> dict[str, Path]:
    """The wheel holds a copy of models/; a checkout has the folder itself."""
    package = Path(__file__).parents[1]
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.onnx"))}
