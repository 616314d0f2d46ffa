"""How finely a miss is written, in reports and in pictures."""

_SMALL_MISS = 0.02  # m; robots miss by less, and millimetres are too coarse to compare them


def cm_decimals(rms: float) -> int:
    """Return the decimals of a length in cm that stands beside this RMS miss in m."""
    return 2 if rms < _SMALL_MISS else 1
