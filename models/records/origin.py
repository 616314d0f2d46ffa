"""What is known of a history that this process simulated. Nothing of it is stored."""

from weakref import WeakKeyDictionary, WeakValueDictionary

from oche.models.records.history import History

_CHANNELS = "q", "qd", "u", "noise"
_SMALL = "policy", "steps", "release_time", "miss", "response", "gain", "dmiss_dx", "noise_c", "noise_sigma0"
_SAMPLES: WeakKeyDictionary[History, list[bytes]] = WeakKeyDictionary()
_COMPILED_LOGS: WeakValueDictionary[int, object] = WeakValueDictionary()


def note_simulated(history: History, compiled: bool) -> None:
    _SAMPLES[history] = _sample(history)
    if compiled:
        _COMPILED_LOGS[id(history.u.base)] = history.u.base


def is_untouched(history: History) -> bool:
    """Whether it is as we simulated it, and so has no slips to seek."""
    return history in _SAMPLES and _SAMPLES[history] == _sample(history)


def is_compiled(history: History) -> bool:
    """Whether its commands lie in a log of the compiled engine, so that the compiler is loaded and wanted.

    Changing another key keeps this, and so does not change how an estimate is rounded.
    """
    return id(history.u.base) in _COMPILED_LOGS


def _sample(history: History) -> list[bytes]:
    """Enough to show a slip that is made in place: of each channel, one step of all throws and some steps of one."""
    keys, middle = vars(history), len(history.du_dpi) // 2
    parts = [keys[key][cut] for key in _CHANNELS for cut in ((slice(None), middle), (0, slice(1, None, 8)))]
    parts += [keys[key] for key in _SMALL]
    return [part.tobytes("A") for part in (*parts, history.du_dpi[middle], history.noise_sensor)]
