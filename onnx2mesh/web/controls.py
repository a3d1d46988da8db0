"""The page's controls for a job's options, and messages put in their terms."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import viser

from ..base.arrays import Array
from ..base.errors import Error, printable
from ..base.settings import CHOICES
from ..formats import read_array

NONE, _AUTOMATIC = "(none)", "(automatic)"

_CONTROL_OF = {
    "level": "Level", "inside": "Solid side", "bounds": "Box", "cap": "Close at the box", "certify": "Certify",
    "tolerance": "Tolerance", "output": "Output", "channel": "Channel", "input": "Upload code", "seeding": "Seeding",
    "point-input": "Point input", "coordinates": "Coordinates", "colors": "Colours", "view-input": "View input",
    "dequantize": "Dequantize", "fill-cavities": "Fill cavities", "normals": "Normals", "scale": "Scale",
    "up": "Up axis", "texture": "Texture",
}  # fmt: skip
# Advice that has no control, or that reads badly with a control's name in it.
_REWORDED = {
    r"Give .* --input .*=FILE\.npy\.": 'Pick it in "Code for", and press "Upload code".',
    r"and give the others with --input NAME=FILE\.npy": 'and give the others with "Upload code"',
    r"; `onnx2mesh inspect` lists them all": "",
    r", or raise --max-cells|, or use fewer --threads|, or give --weld 0| To mesh only .* --mask finite\.": "",
    r"--method adaptive": "--tolerance",
    r"add --tolerance (\S+)": r'set "Tolerance" to \1',
    r", or lower --faces": ', or "Tolerance"',
    r"add --colors NAME": "fill in --colors",
    r"add --dequantize": 'tick "Dequantize"',
    r"(?<=--channel) K|(?<=--output) NAME|(?<=--point-input) NAME": "",
    r"give --inside (\w+)": r'set "Solid side" to \1',
}


def in_page_terms(message: str) -> str:
    for pattern, replacement in _REWORDED.items():
        message = re.sub(pattern, replacement, message)
    return re.sub(
        r"(?<![\w'-])--([a-z-]+)",
        lambda flag: f'"{_CONTROL_OF[flag[1]]}"' if flag[1] in _CONTROL_OF else flag[0],
        message,
    )


def set_value(control: Any, value: object) -> None:
    """viser's annotations hide this setter from mypy."""
    control.value = value


class _Names:
    """A dropdown of a model's own names."""

    def __init__(self, gui: viser.GuiApi, label: str, nothing: str | None) -> None:
        self._nothing, self._names = nothing, dict[str, str]()
        self.handle = gui.add_dropdown(label, [nothing or NONE])

    def offer(self, names: list[str]) -> None:
        self._names = {printable(name): name for name in names}
        self.handle.options = [*filter(None, [self._nothing]), *self._names] or [NONE]
        set_value(self.handle, self.handle.options[0])

    @property
    def value(self) -> str | None:
        return self._names.get(self.handle.value)


class Controls:
    def __init__(self, gui: viser.GuiApi) -> None:
        self._codes: dict[str, Array] = {}
        self._level_shown: float | None = None
        with gui.add_folder("Inputs and outputs", expand_by_default=False):
            self._output = _Names(gui, "Output", None)
            self._channel = gui.add_text("Channel", "", hint="A number, several as 0,2, or all")
            self._code_for = _Names(gui, "Code for", None)
            self.code = gui.add_upload_button("Upload code", hint="A latent code or a cloud: .npy, .npz, text and more")
            self._point, self._view = _Names(gui, "Point input", _AUTOMATIC), _Names(gui, "View input", NONE)
            self._coordinates = gui.add_dropdown("Coordinates", CHOICES["coordinates"], hint="In a packed input")
            self._dequantize = gui.add_checkbox("Dequantize", False)
        with gui.add_folder("Surface"):
            self._level = gui.add_number("Level", 0.0, step=1e-6)
            self._inside = gui.add_dropdown("Solid side", (_AUTOMATIC, *CHOICES["inside"]))
            self._low = gui.add_vector3("Box from", (-1.0, -1.0, -1.0), step=1e-4)
            self._high = gui.add_vector3("Box to", (1.0, 1.0, 1.0), step=1e-4)
            self._tolerance = gui.add_text("Tolerance", "", hint="A distance, or 0.05%. Empty for the exact mesh")
            self._cap = gui.add_checkbox("Close at the box", False)
            self._certify = gui.add_checkbox("Certify", False, hint="Even where that takes long")
        with gui.add_folder("More", expand_by_default=False):
            self._colors = gui.add_text("Colours", "", hint="An output, or NAME:I,J,K for three of its channels")
            self._texture = gui.add_dropdown(
                "Texture", (NONE, "512", "1024", "2048", "4096"), hint="Of the colours and normals"
            )
            self._normals, self._cavities = gui.add_checkbox("Normals", False), gui.add_checkbox("Fill cavities", False)
            self._scale, self._up = (
                gui.add_number("Scale", 1.0, step=1e-6),
                gui.add_dropdown("Up axis", (NONE, *CHOICES["up"])),
            )
            self._seeding = gui.add_dropdown("Seeding", CHOICES["seeding"])

    def reset(self, about: Mapping[str, Any]) -> None:
        """For a new model, from what `inspect` says of it."""
        self._codes.clear()
        inputs = [port["name"] for port in about["inputs"]]
        # An output of three channels is more likely the colour than the field.
        colors = [port["name"] for port in about["outputs"] if (port["shape"] or [0])[-1] == 3]
        self._output.offer(sorted((port["name"] for port in about["outputs"]), key=colors.__contains__))
        self._code_for.offer(
            [port["name"] for port in sorted(about["inputs"], key=lambda port: 3 in (port["shape"] or []))]
        )
        self._point.offer(inputs)
        self._view.offer(inputs)
        for text in (self._channel, self._colors, self._tolerance):
            set_value(text, "")
        set_value(self._texture, NONE)
        set_value(self._inside, _AUTOMATIC)
        set_value(self._dequantize, False)
        set_value(self._low, tuple(about["bounds"][:3]))
        set_value(self._high, tuple(about["bounds"][3:]))
        self.show_level(0.0)

    def follow(self, about: Mapping[str, Any]) -> None:
        """Takes up the default level, and the tolerance that a smooth model needs."""
        if "level" in about and self._level.value == self._level_shown:
            self.show_level(about["level"])
        if "--tolerance" in about.get("needs", []) and not self._tolerance.value.strip():
            set_value(self._tolerance, about["needs"][1])

    def show_level(self, level: float) -> None:
        self._level_shown = level
        set_value(self._level, level)

    def take_code(self, name: str, data: bytes) -> None:
        if (target := self._code_for.value) is None:
            raise Error("Upload a model first.")
        # Only the extension of the client's name is used, so it cannot name a file on the server.
        extension = re.sub(r"[^a-z0-9]", "", name.lower().rpartition(".")[2])[:12]
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, f"code.{extension}")).write_bytes(data)
            try:
                self._codes[target] = read_array(path)
            except Error as error:
                text = re.sub(r"Name one, as in .*", "Save just the one that is meant.", str(error))
                raise Error(text.replace(str(path.with_suffix("")), printable(Path(name).stem))) from None

    def binding(self) -> dict[str, Any]:
        return {
            "input": dict(self._codes),
            "output": self._output.value,
            "channel": self._channel.value.strip() or None,
            "point_input": self._point.value,
            "view_input": self._view.value,
            "coordinates": self._coordinates.value,
            "dequantize": self._dequantize.value,
        }

    def options(self) -> dict[str, Any]:
        return self.binding() | {
            # Left alone, it follows the chosen output, which may end in a Sigmoid.
            "level": None if self._level.value == self._level_shown else self._level.value,
            "inside": None if self._inside.value == _AUTOMATIC else self._inside.value,
            "bounds": [*self._low.value, *self._high.value],
            "tolerance": self._tolerance.value.strip() or None,
            "cap": self._cap.value,
            "certify": self._certify.value or None,
            "colors": self._colors.value.strip() or None,
            "normals": self._normals.value,
            "fill_cavities": self._cavities.value,
            "scale": None if self._scale.value == 1 else self._scale.value,
            "up": None if self._up.value == NONE else self._up.value,
            "texture": None if self._texture.value == NONE else int(self._texture.value),
            "seeding": self._seeding.value,
        }
