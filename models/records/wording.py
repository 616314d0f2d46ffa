"""The words of messages about a problem that is no throw."""

import re

_EPISODE_WORDS = {
    "a throw": "an episode",
    "throw": "episode",
    "a joint": "an input",
    "joint": "input",
    "torque noise": "noise",
    "torque": "input",
}
_THROW_WORD = re.compile(rf"\b({'|'.join(_EPISODE_WORDS)})(?=s?\b)")


def for_episodes(message: str) -> str:
    """Reword one of our messages: throws become episodes, and joints the command's inputs."""
    return _THROW_WORD.sub(lambda match: _EPISODE_WORDS[match[0]], message)
