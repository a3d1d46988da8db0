"""One client's controls. Models arrive as bytes, so a client can never name a file on the server."""

from __future__ import annotations

import html
import re
import tempfile
import threading
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import viser

from ..base.errors import Error, in_flags, printable
from ..base.examples import example_models
from ..base.reports import Inspection
from ..frontend import NotPiecewiseLinear
from ..mesh import Mesh
from ..meshing.pipeline import extract
from ..sources.network import Network, load
from ..tools.inspection import inspect
from .controls import NONE, Controls, in_page_terms, set_value
from .view import MOST_FACES, View

_STAGES = (
    "reading",
    "lowering",
    "certifying",
    "seeding",
    "marching",
    "sampling",
    "assembling",
    "decimating",
    "editing",
    "measuring",
    "checking",
    "colouring",
    "baking",
)


class _Cancelled(Exception):
    pass


def _block(name: str, text: str, style: str = "") -> str:
    """As HTML, escaped: viser's Markdown would run what a model's names hold."""
    look = f"margin:0 12px 8px;white-space:pre-wrap;overflow-wrap:anywhere;font-size:11px;{style}"
    return f'<pre id="{name}" style="{look}">{html.escape(text)}</pre>'


class Page:
    def __init__(self, client: viser.ClientHandle, upload_limit: int, turn: threading.Lock) -> None:
        self._client, self._upload_limit, self._turn = client, upload_limit, turn
        self._view, self._examples = View(client), example_models()
        self._network: Network | None = None
        self._whole: Mesh | None = None
        self._shown: Mesh | None = None
        self._name, self._shown_percent = "", 100.0
        self._queueing, self._cancelled, self._is_busy = threading.Lock(), threading.Event(), False
        self._waiting: dict[Callable[[], None], None] = {}  # in order, and each only once
        self._add_controls(client.gui)
        self._enable(idle=True)

    def _add_controls(self, gui: viser.GuiApi) -> None:
        with gui.add_folder("Model"):
            self._upload = gui.add_upload_button(f"Upload ONNX (up to {self._upload_limit / 1e6:g} MB)")
            self._example = gui.add_dropdown("Example", [NONE, *self._examples])
            self._layers = gui.add_html("")
        self._controls = Controls(gui)
        self._start, self._stop = gui.add_button("Mesh"), gui.add_button("Cancel", color="gray")
        self._bar = gui.add_progress_bar(0, animated=True)
        self._status = gui.add_html(_block("status", "Upload a model, or pick an example."))
        with gui.add_folder("Result"):
            self._edges = gui.add_checkbox("Cell edges", True)
            self._percent = gui.add_slider("Faces, %", 0.5, 100.0, 0.5, 100.0)
            self._format = gui.add_dropdown("Format", ("obj", "ply", "stl", "glb", "3mf"))
            self._download = gui.add_button("Download")

        self._upload.on_upload(self._job(lambda: self._open(self._upload.value.name, self._upload.value.content)))
        self._controls.code.on_upload(self._job(self._open_code))
        self._example.on_update(self._job(self._open_example))
        self._start.on_click(self._job(self._mesh))
        self._stop.on_click(lambda _: self.cancel())
        self._edges.on_update(lambda _: self._view.show_edges(self._edges.value))
        self._percent.on_update(self._job(self._decimate))
        self._download.on_click(self._job(self._send))

    def cancel(self) -> None:
        with self._queueing:
            self._waiting.clear()
            self._cancelled.set()

    def refuse_upload(self) -> None:
        self._say(f"The file is larger than the upload limit of {self._upload_limit / 1e6:g} MB.", is_error=True)

    def _say(self, text: str, is_error: bool = False) -> None:
        self._status.content = _block("status", in_page_terms(text), "color:#c92a2a" if is_error else "")

    def _enable(self, idle: bool) -> None:
        self._start.disabled = not idle or self._network is None
        self._stop.visible = self._bar.visible = not idle
        self._percent.disabled = self._whole is None
        self._download.disabled = not idle or self._shown is None

    def _job(self, work: Callable[[], None]) -> Callable[[Any], None]:
        # An event with no client is the page's own change of the control.
        return lambda event: None if event.client is None else self._in_turn(work)

    def _in_turn(self, work: Callable[[], None]) -> None:
        """Does one thing at a time. No thread waits for its turn, since viser has few, and Cancel needs one."""
        with self._queueing:
            self._waiting[work] = None
            was_busy, self._is_busy = self._is_busy, True
        while not was_busy:
            with self._queueing:
                if not self._waiting:
                    self._is_busy = False
                    return
                del self._waiting[work := next(iter(self._waiting))]
                self._cancelled.clear()
            self._do(work)

    def _do(self, work: Callable[[], None]) -> None:
        self._enable(idle=False)
        try:
            work()
        except _Cancelled:
            set_value(self._percent, self._shown_percent)
            self._say("Cancelled.")
        except Exception as error:
            text = in_flags(error) if isinstance(error, Error) else f"Unexpected {printable(repr(error))}"
            self._say(text, is_error=True)
        finally:
            self._enable(idle=True)

    def open_network(self, name: str, network: Network) -> None:
        self._in_turn(lambda: self._take(name, network))

    def _open_example(self) -> None:
        if path := self._examples.get(self._example.value):
            self._open(path.name, path.read_bytes())

    def _open(self, name: str, data: bytes) -> None:
        self._network = self._whole = self._shown = None
        self._layers.content = ""
        self._view.clear()
        if len(data) > self._upload_limit:
            return self.refuse_upload()
        self._say("Reading...")
        self._take(name, load(data))

    def _take(self, name: str, network: Network) -> None:
        about = inspect(network)
        self._network, self._name = network, re.sub(r"[^\w-]+", "_", Path(name).stem)[:80] or "mesh"
        self._controls.reset(about)
        if len(about["outputs"]) > 1:
            about = inspect(network, **self._controls.binding())
        self._describe(about, f"{printable(name)} is ready to mesh.")

    def _describe(self, about: Inspection, when_ready: str) -> None:
        self._controls.follow(about)
        if about["meshable"]:
            lines = [
                about["ir"],
                *about["structures"],
                f"{about['units']:,} units, about {about['estimated_cells']:,} cells",
            ]
        elif "--tolerance" in about.get("needs", []):
            lines = [str(about["problem"]).rpartition("\n")[0], 'So it is meshed within the "Tolerance".']
        else:
            raise Error(about["problem"])
        lines.append("Its values range from {:.4g} to {:.4g}.".format(*about["range"]))
        self._layers.content = _block("layers", in_page_terms("\n".join(lines)), "max-height:110px;overflow:auto")
        self._say(when_ready)

    def _open_code(self) -> None:
        file = self._controls.code.value
        if len(file.content) > self._upload_limit:
            return self.refuse_upload()
        self._controls.take_code(file.name, file.content)
        if self._network is not None:
            self._describe(
                inspect(self._network, **self._controls.binding()), f"With {printable(file.name)}, it is ready to mesh."
            )

    def _progress(self, stage: str, detail: str) -> None:
        if self._cancelled.is_set():
            raise _Cancelled
        set_value(self._bar, 100 * (_STAGES.index(stage) + 0.5) / len(_STAGES) if stage in _STAGES else 0)
        self._say(f"{stage} {detail}")

    def _mesh(self) -> None:
        if self._network is None:
            return
        while not self._turn.acquire(timeout=0.1):
            self._progress("waiting", "for another job to end")
        try:
            self._whole = self._extracted(self._network)
        finally:
            self._turn.release()
        self._controls.follow(self._whole.report)
        self._shown_percent = 100.0
        set_value(self._percent, 100.0)
        if self._whole.colors is not None or self._whole.uv is not None:  # the edges would hide them
            set_value(self._edges, False)
        self._show(self._whole)

    def _extracted(self, network: Network) -> Mesh:
        """Only another choice of output or input may show that the model is smooth."""
        try:
            return extract(network, **self._controls.options(), progress=self._progress)
        except NotPiecewiseLinear as refusal:
            if refusal.is_quantised or self._controls.options()["certify"]:
                raise
            self._controls.follow({"needs": refusal.remedy})
        return extract(network, **self._controls.options(), progress=self._progress)

    def _decimate(self) -> None:
        percent = self._percent.value
        if self._whole is not None and percent != self._shown_percent:
            self._progress("simplifying", f"to {percent:g}%")
            self._show(self._whole if percent >= 100 else self._whole.simplify(percent / 100, progress=self._progress))
            self._shown_percent = percent

    def _show(self, mesh: Mesh) -> None:
        self._shown = mesh
        self._view.show(mesh, self._edges.value)
        self._tell_about(mesh)

    def _tell_about(self, mesh: Mesh) -> None:
        report = mesh.report
        if report["exact"]:
            kind = f"exact, from {report['cells']:,} cells"
        elif "tolerance" in report:
            kind = f"within {report['tolerance']:.3g}, measured {report['max_distance']:.2g}"
        else:
            kind = f"simplified, moved {report['edit_error']['max']:.2g} at most"
        volume = "no volume, since it is open" if report["volume"] is None else f"volume {report['volume']:.5g}"
        lines = [
            f"{report['faces']:,} triangles ({kind})",
            f"{report['components']} component(s), {'watertight' if report['watertight'] else 'open'}",
            f"area {report['area']:.5g}, {volume}",
            f"The solid is where {report['solid']}.",
            *["It is proven complete."] * report["certified"],
            *(f"Warning: {warning}" for warning in report["warnings"]),
        ]
        if len(mesh.faces) > MOST_FACES:
            lines.append("That is too many to show: lower the face count, or download it.")
        self._say("\n".join(lines))

    def _send(self) -> None:
        if self._shown is None or self._format.value not in self._format.options:
            return
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"{self._name}.{self._format.value}")
            self._shown.save(path)
            self._tell_about(self._shown)
            if len(files := sorted(Path(folder).iterdir())) > 1:  # an OBJ with its material and its texture
                with zipfile.ZipFile(path := path.with_suffix(".zip"), "x", zipfile.ZIP_DEFLATED) as archive:
                    for file in files:
                        archive.write(file, file.name)
            self._client.send_file_download(path.name, path.read_bytes(), save_immediately=True)
