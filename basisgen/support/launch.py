"""Starts a command so that Ctrl-C, SIGTERM or a closed terminal ends it tidily, at any moment."""

import gc
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from types import FrameType, ModuleType
from typing import Any

SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def launch(module: str, arguments: Sequence[str] | None) -> int:
    """Runs the module's `run`. Signal n unwinds it as KeyboardInterrupt, and the status is 128 + n."""
    received: list[int] = []

    def stop(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if len(received) > 1 or not _after_import(frame):
            raise KeyboardInterrupt

    replaced = {}
    try:
        with suppress(ValueError):  # only the main thread may
            for number in SIGNALS:
                if signal.getsignal(number) in (
                    signal.SIG_DFL,
                    signal.default_int_handler,
                ):  # not under nohup
                    replaced[number] = signal.signal(number, stop)
        return _loaded(module, arguments is None).run(arguments)
    except KeyboardInterrupt as interrupt:
        with suppress(OSError):
            print("Interrupted.", *getattr(interrupt, "__notes__", []), file=sys.stderr)
        return 128 + (received[0] if received else signal.SIGINT.value)
    finally:
        for number, handler in replaced.items():
            signal.signal(number, handler)


def _loaded(module: str, own_process: bool) -> ModuleType:
    """What imports make is never garbage, and searching it for some takes a tenth of a small job's time."""
    if not own_process:
        return import_module(module)
    gc.disable()
    try:
        return import_module(module)
    finally:
        gc.freeze()
        gc.enable()


def _after_import(frame: FrameType | None) -> bool:
    """If an import is under way, has KeyboardInterrupt raised at its end.

    Within it, an extension module would turn the exception into an ImportError, swallow it, or abort.
    """
    outermost = None
    while frame is not None and frame.f_code is not launch.__code__:
        if frame.f_code.co_name == "_find_and_load":
            outermost = frame
        frame = frame.f_back
    if outermost is None:
        return False

    def watch(_: FrameType, event: str, __: Any) -> Any:
        if event == "return":
            raise KeyboardInterrupt
        return watch

    outermost.f_trace = watch
    sys.settrace(lambda *_: None)  # Python ends the tracing when `watch` raises
    return True
