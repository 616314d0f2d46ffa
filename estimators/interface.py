"""Whether a log's commands are torques, as most of its checks assume, or a servo's set-points."""

from functools import lru_cache

from oche.models.errors import OcheError
from oche.models.records.history import History
from oche.models.task.file import parse_toml


def holds_set_points(history: History) -> bool:
    """Whether the history carries a task whose arm takes positions."""
    return isinstance(history.task, str) and _takes_positions(history.task)


@lru_cache(maxsize=8)
def _takes_positions(task_text: str) -> bool:
    try:
        interface = parse_toml(task_text)["controller"].get("interface")
    except OcheError:  # an estimate needs no task, so a damaged one does not stop it
        return False
    return str(interface).lower() == "position"
