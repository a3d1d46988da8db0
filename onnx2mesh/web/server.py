"""The server. Each browser tab gets a page of its own, and nothing is shared between them."""

from __future__ import annotations

import inspect
import socket
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import viser

from ..base.errors import Error, quoted
from ..sources.network import load
from .page import Page


class _LocalServer(viser.ViserServer):
    def request_share_url(self, verbose: bool = True) -> None:
        """Any client could otherwise have viser publish the page through a tunnel on the internet."""


def serve(host: str, port: int, upload_limit: int, on_ready: Callable[[str], None], model: Path | None = None) -> None:
    """Runs until interrupted. `on_ready` gets the page's address. Each page opens with `model`."""
    _require_upload_hooks()
    network = load(model) if model else None
    server = _LocalServer(host=host, port=_free_port(host, port), label="onnx2mesh", verbose=False)
    server.gui.configure_theme(control_layout="fixed", control_width="large", show_logo=False, show_share_button=False)
    server.scene.set_up_direction("+y")
    pages: dict[int, Page] = {}
    turn = threading.Lock()  # a job takes all the cores and sizes itself by the free memory

    @server.on_client_connect
    def _(client: viser.ClientHandle) -> None:
        # First, so that a client whose uploads cannot be limited gets no button to make one.
        _limit_uploads(client, upload_limit, lambda: pages[client.client_id].refuse_upload())
        page = pages[client.client_id] = Page(client, upload_limit, turn)
        if model and network:
            page.open_network(model.name, network)

    @server.on_client_disconnect
    def _(client: viser.ClientHandle) -> None:
        if page := pages.pop(client.client_id, None):
            page.cancel()

    on_ready(f"http://{f'[{host}]' if ':' in host else host}:{server.get_port()}")
    try:
        server.sleep_forever()
    except KeyboardInterrupt:
        for page in list(pages.values()):
            page.cancel()
    finally:
        server.stop()


def _free_port(host: str, port: int) -> int:
    """viser would quietly try other ports, and hang on an address that is not this machine's."""
    try:
        with socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        raise Error(
            f"Cannot listen on {quoted(host)}, port {port}: {error.strerror}.\nChoose another --port or --host."
        ) from None


def _require_upload_hooks() -> None:
    """viser has no public way to limit an upload. If its private one has changed, no page is served."""
    try:
        start, part = viser._messages.FileTransferStartUpload, viser._messages.FileTransferPart
        gui, client = inspect.getsource(viser.GuiApi), inspect.getsource(viser.ClientHandle)
        is_known = (
            all("transfer_uuid" in kind.__annotations__ for kind in (start, part))
            and all(name in gui for name in ("_current_file_upload_states", '"total_bytes"', '"transferred_bytes"'))
            and "_websock_connection" in client
            and hasattr(viser.infra.WebsockClientConnection, "register_handler")
        )
    except (AttributeError, OSError, TypeError):
        is_known = False
    if not is_known:
        raise Error(
            "This version of viser has changed how uploads work, so their size cannot be limited.\n"
            'Install one that is known to work: pip install "viser==1.1.1"'
        )


def _limit_uploads(client: viser.ClientHandle, limit: int, refuse: Callable[[], None]) -> None:
    """Drops an upload as soon as it is too large. viser has no setting for this, and would buffer it whole."""
    transfers = client.gui._current_file_upload_states

    def check(_client_id: int, message: Any) -> None:
        transfer = transfers.get(message.transfer_uuid)
        if transfer and max(transfer["total_bytes"], transfer["transferred_bytes"]) > limit:
            del transfers[message.transfer_uuid]
            refuse()

    for kind in (viser._messages.FileTransferStartUpload, viser._messages.FileTransferPart):
        client._websock_connection.register_handler(kind, check)
