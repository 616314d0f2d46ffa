"""A virtual screen with the inspector on it, driven by real key presses and clicks."""

import os
import queue
import re
import subprocess
import threading
import time
from contextlib import contextmanager

from helpers import start
from PIL import ImageGrab


@contextmanager
def virtual_screen(*options):
    """Yields the environment in which programs use it."""
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-noreset", "-screen", "0", "1400x800x24", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            yield os.environ | {"DISPLAY": f":{server.stdout.readline().strip()}"}
        finally:
            server.terminate()


class Inspector:
    def __init__(self, environment, *arguments, **options):
        self.environment, self._lines = environment, queue.Queue()
        self.process = start("inspect", *arguments, env=environment, **options)
        threading.Thread(target=lambda: [self._lines.put(line) for line in self.process.stdout], daemon=True).start()
        self.expect("throw 1")
        self.xdotool("mousemove", 700, 600)  # without a window manager, keys go to the window under the pointer

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()

    def expect(self, pattern):
        """The next line of output that matches."""
        while not (match := re.search(pattern, self._lines.get(timeout=30))):
            pass
        return match

    def xdotool(self, *words):
        return subprocess.check_output(["xdotool", *map(str, words)], env=self.environment, text=True)

    def press(self, key, pattern):
        self.xdotool("key", key)
        return self.expect(pattern)

    def click(self, x, y, pattern):
        self.xdotool("mousemove", x, y, "sleep", 0.3, "mousedown", 1, "sleep", 0.3, "mouseup", 1)
        return self.expect(pattern)

    def screenshot(self):
        time.sleep(1)
        return ImageGrab.grab(xdisplay=self.environment["DISPLAY"])

    def finish(self):
        """The exit status and what went to stderr."""
        return self.process.wait(60), self.process.stderr.read()
