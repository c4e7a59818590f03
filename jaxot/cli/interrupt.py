"""Ctrl-C, which ends the process at once: XLA can neither be stopped nor be shut down at work."""

import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import NoReturn

INTERRUPTED = 130

writing = threading.Lock()
"""Held while a file is written, so that no draft is left behind."""


def run_and_exit(work: Callable[[], int]) -> NoReturn:
    """Exit with the status that `work` returns, or with 130 at Ctrl-C.

    It gets a thread of its own, since Python handles signals only between the main thread's calls.
    """

    def interrupted(*_: object) -> NoReturn:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        with writing:
            if os.isatty(2):
                os.write(2, b"\n")
            os._exit(INTERRUPTED)

    def run() -> NoReturn:
        status = 1
        try:
            status = work()
        except SystemExit as stop:  # argparse's
            status = int(stop.code or 0)
        except BaseException:
            sys.excepthook(*sys.exc_info())
        finally:
            try:
                sys.stdout.flush()
                sys.stderr.flush()
            finally:
                os._exit(status)

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupted)
    worker = threading.Thread(target=run)
    worker.start()
    while True:
        worker.join(0.1)  # The signal may reach another thread, and then does not wake this one.
