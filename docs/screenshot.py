"""Photograph the inspector on a virtual screen, for `make gallery`. Usage: screenshot.py RUN FILE.png"""

import sys
import time

from screen import Inspector, virtual_screen

with virtual_screen() as environment, Inspector(environment, sys.argv[1]) as window:
    window.press("space", "paused")
    for _ in range(39):
        time.sleep(0.5)  # PyBullet reports two taps of a key within one frame as one
        window.press("n", "throw")
    window.xdotool("mousemove", 1285, 216, "sleep", 0.3, "mousedown", 1, "sleep", 0.3, "mouseup", 1)  # the scrubber
    window.screenshot().save(sys.argv[2], optimize=True)
