"""Writing pictures and streams of frames. A failure leaves no file."""

import subprocess
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import imageio_ffmpeg
from PIL import Image

from oche.models.errors import OcheError
from oche.models.files import atomic
from oche.videos.look import MOST_FRAMES, Look

# 4:2:0 H.264 with its index first is what browsers and slides play.
_MP4 = ["-c:v", "libx264", "-pix_fmt", "yuv420p", "-crf", "18", "-preset", "veryfast", "-movflags", "+faststart"]
_LEAN = ["-threads", "1", "-rc-lookahead", "4"]  # each thread holds frames, and drawing them is slower anyway
_LOSSLESS = ["-c:v", "libx264rgb", "-qp", "0", "-preset", "ultrafast"]


class Film(NamedTuple):
    """Frames that are drawn only as they are asked for."""

    length: int
    frames: Iterator[Image.Image]


def check_length(frames: float) -> None:
    if frames > MOST_FRAMES:
        raise OcheError(
            f"the video would be over the limit of {MOST_FRAMES:,} frames; raise the speed or lower the fps"
        )


def write_picture(path: Path, image: Image.Image) -> None:
    with atomic(path) as scratch:
        image.save(scratch, "PNG")


def write_film(path: Path, film: Film, look: Look, progress: Callable[[int], None] | None = None) -> None:
    """Stream the frames into an mp4 or a looping GIF, so that memory does not grow with their number."""

    def raw() -> Iterator[bytes]:
        for count, frame in enumerate(film.frames, 1):
            yield frame.tobytes()
            if progress:
                progress(count)

    size = "{}x{}".format(*look.size)
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", size, "-r", str(look.fps), "-i", "pipe:"]
    with atomic(path) as scratch:
        target = f"file:{scratch}"  # a colon in the user's path must not be read as a protocol
        if path.suffix.lower() == ".mp4":
            _ffmpeg([*source, *_MP4, *_LEAN, "-f", "mp4", target], raw())
            return
        # A GIF's palette needs all the frames first. They wait on disk, where filters would keep them in memory.
        with tempfile.TemporaryDirectory() as folder:
            frames, colours = f"file:{Path(folder, 'frames.mkv')}", f"file:{Path(folder, 'colours.png')}"
            _ffmpeg([*source, *_LOSSLESS, "-f", "nut", frames], raw())
            _ffmpeg(["-i", frames, "-vf", "palettegen", "-update", "1", colours])
            _ffmpeg(
                ["-i", frames, "-i", colours, "-lavfi", "paletteuse=dither=none", "-loop", "0", "-f", "gif", target]
            )


def _ffmpeg(arguments: list[str], feed: Iterable[bytes] = ()) -> None:
    """Run the ffmpeg that imageio ships. Its own writer ignores ffmpeg's exit status, and so a full disk."""
    try:
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-xerror", "-y", *arguments]
    except RuntimeError as error:
        raise OcheError(f"videos need ffmpeg: {error}") from None
    with tempfile.TemporaryFile() as messages:
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=messages, stderr=messages)
        assert process.stdin is not None
        try:
            with suppress(BrokenPipeError), process.stdin:
                for data in feed:
                    process.stdin.write(data)
            process.wait()
        finally:
            process.kill()
            process.wait()
        if process.returncode:
            messages.seek(0)
            lines = messages.read().decode(errors="replace").strip().splitlines()
            raise OSError(f"ffmpeg failed: {lines[-1] if lines else f'exit status {process.returncode}'}")
