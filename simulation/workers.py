"""Pools of worker processes that never outlive their parent."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any


def serve_parent() -> None:
    """Leave Ctrl-C to the parent, and exit as soon as it is gone, even after `kill -9`."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def process_pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    """Spawned, since PyBullet clients do not survive a fork. An error in the block stops them at once."""
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), initializer=serve_parent)
    try:
        yield pool
    except BaseException:
        _kill(pool)
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _kill(pool: Any) -> None:
    """Python has a public way only from 3.14."""
    for process in list((pool._processes or {}).values()):
        process.kill()
    # A worker may have been halfway through an answer. The pool waits for the rest while any writer is open.
    pool._result_queue._writer.close()
