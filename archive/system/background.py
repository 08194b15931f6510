"""This module makes a call that may block for ever, while its caller stays free to give up."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait

_TICK_SECONDS = 0.2  # On Windows, Ctrl-C takes effect only between two waits.


def start_in_background(call: Callable[[], object]) -> Future[None]:
    """Make a call in a thread that does not keep the process from ending."""
    future: Future[None] = Future()

    def run() -> None:
        try:
            call()
        except Exception as error:
            future.set_exception(error)
        else:
            future.set_result(None)

    threading.Thread(target=run, daemon=True).start()
    return future


def wait_for(future: Future[None], should_give_up: Callable[[], bool] = lambda: False) -> bool:
    """Wait for a call, and raise its error if it has one. Return False if the wait was given up."""
    while not wait([future], _TICK_SECONDS).done:
        if should_give_up():
            return False
    future.result()
    return True
