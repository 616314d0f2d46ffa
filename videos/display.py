"""Find out whether a PyBullet window can open, without risking this process.

Without a display `connect(GUI)` ends the process, and on a GLX failure it does so with status 0.
"""

import os
import subprocess
import sys

from oche.models.errors import OcheError

_OPENED = "the window opened"
_PROBE = f"import os, pybullet as p; p.connect(p.GUI, options='--width=64 --height=64') < 0 or os.write(1, b'{_OPENED}'); os._exit(0)"
_INSTEAD = "`oche render` draws pictures and videos without one"


def check_display() -> None:
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        raise OcheError(f"the inspector needs a display, and DISPLAY is not set; {_INSTEAD}")
    try:
        said = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, timeout=60).stdout
    except subprocess.TimeoutExpired:
        said = b""
    if _OPENED.encode() not in said:
        last = said.decode(errors="replace").strip().splitlines()[-1:]
        reason = f" (PyBullet said: {last[0].strip()})" if last else ""
        raise OcheError(f"the inspector needs a display with OpenGL 3, and none answered{reason}; {_INSTEAD}")
