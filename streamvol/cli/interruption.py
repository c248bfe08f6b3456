"""Making Ctrl-C and SIGTERM reach a command as one plain KeyboardInterrupt."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_RETRY_SECONDS = 0.02


@contextmanager
def interruptible() -> Iterator[None]:
    """A job scheduler's SIGTERM, like Ctrl-C, must leave no unfinished file."""
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    on_unraisable = sys.unraisablehook

    def try_again(lost: sys.UnraisableHookArgs) -> None:
        """One that falls inside a callback from LLVM is printed and forgotten."""
        if isinstance(lost.exc_value, KeyboardInterrupt):
            threading.Timer(_RETRY_SECONDS, os.kill, (os.getpid(), signal.SIGTERM)).start()
        else:
            on_unraisable(lost)

    sys.unraisablehook = try_again
    try:
        yield
    except SystemError as error:
        # One that falls while a kernel is handing back its arrays comes wrapped in these.
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__ or cause.__context__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise
    finally:
        sys.unraisablehook = on_unraisable
        signal.signal(signal.SIGTERM, on_terminate)
