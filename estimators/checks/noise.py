"""Logging errors in the noise, found from its own statistics and from the motion's response to it.

White noise is independent of all that came before it, and a joint first accelerates the way that it
is pushed. That holds for any mass matrix, and with friction or a torque that lags.

The test statistics are sums divided by the root of their terms' squares. The tails of such a
z-score are no heavier than a Gaussian's.
"""

import numpy as np

from oche.estimators.checks.excerpt import Excerpt, best_order, centred
from oche.estimators.numerics import TINY
from oche.models.arrays import Array
from oche.models.covariance import Covariance

_SIGNIFICANT = 5.5  # standard errors
_SIGNIFICANT_OF_MANY = 6.0  # for tests that are repeated at every joint

# The noise alone.
_FEWEST_ROWS = 10  # that can show the noise to equal the command without a z-score
_NEAR_COMMAND = 0.05  # ‖noise − u‖² / ‖u‖² under which it does
_COMMAND_SHARE_TOLERANCE = 0.3  # around 1, of the coefficient of u in the noise
_NOTABLE_CORRELATION = 0.1  # between neighbouring steps
_NOTABLE_MEAN = 0.04  # the squared mean as a share of the mean square
_WRONG_VARIANCE = 0.2  # the log of a ratio of variances, beyond so many standard errors:
_WRONG_VARIANCE_ERRORS = 6
_RIGHT_VARIANCE = 0.1  # the same, for a variance that matches its model
_RIGHT_VARIANCE_ERRORS = 3

# The motion's response.
_FEWEST_STEPS = 5
_LONGEST_DELAY = 0.024  # s, within which the motion must respond
_MOST_DELAYS = 48  # steps
_USUAL_DT = 0.002  # s, for a log that does not give it
_STEPS_BEFORE = 2  # the response is also measured so many steps before the noise
_ENOUGH_FRESH_ROWS = 1000  # of accelerations that are new, for a missing response to be an error
_ISOLATED = 0.15  # of a response: its neighbours in time are smaller than this
_ORDER_MARGIN = 2.5  # standard errors on each entry, by which another order must win
_CLEARLY_POSITIVE = 3  # standard errors

_SIGN_ADVICE = "it must be the torque applied less the command"


def noise_error(excerpt: Excerpt) -> str | None:
    """Describe an error that the noise shows without the state."""
    u = excerpt.u
    noise = excerpt.noise
    if _includes_command(u, noise):
        return "'noise' seems to hold the whole torque u + n; it must be the disturbance n alone"
    if _is_autocorrelated(noise):
        return (
            "'noise' is not white: it is correlated from step to step, as if it had been filtered"
        )
    if excerpt.covariance is not None and _fits_in_another_order(u, noise, excerpt.covariance):
        return "'noise' lists the joints in another order than 'noise_sigma0' and 'noise_c'"
    if _has_offset(noise):
        return "'noise' does not have a mean of zero: it holds an offset, or a part of the command"
    return None


def _includes_command(u: Array, noise: Array) -> bool:
    """Whether regressing the noise on the command gives a coefficient near 1."""
    u_squares = _sum_by_joint(u * u).sum()
    products = (noise * u).sum(axis=2, keepdims=True)
    if not abs(products.sum() / u_squares - 1) < _COMMAND_SHARE_TOLERANCE:
        return False
    if _z_scores(products).item() > _SIGNIFICANT:
        return True
    distance = _sum_by_joint((noise - u) ** 2).sum()
    return bool(products.size >= _FEWEST_ROWS and distance < _NEAR_COMMAND * u_squares)


def _is_autocorrelated(noise: Array) -> bool:
    """Whether the noise is correlated over one or two steps, at some joint or on average."""
    standardised = centred(noise)
    standardised /= np.sqrt(np.mean(standardised**2, axis=1, keepdims=True)) + TINY
    for delay in (1, 2):
        by_joint = standardised[delay:] * standardised[:-delay]
        if not by_joint.size:
            continue
        for products in (by_joint, by_joint.mean(axis=2, keepdims=True)):
            significant = abs(_z_scores(products)) > _SIGNIFICANT_OF_MANY
            if not significant.any():
                continue
            notable = abs(products.mean(axis=(0, 1))) > _NOTABLE_CORRELATION
            if (significant & notable).any():
                return True
    return False


def _fits_in_another_order(u: Array, noise: Array, covariance: Covariance) -> bool:
    """Whether the joints' variances contradict the model, but match it once they are reordered."""
    joints = np.arange(u.shape[-1])
    directions = covariance.directions(u.reshape(-1, len(joints)))
    variance = np.diagonal(covariance.sigma0) + np.einsum("nmj,nmj->nj", directions, directions)
    rows = len(variance)
    # Entry (i, j) compares the noise of column j with the model of joint i.
    ratios = (1 / variance).T @ noise.reshape(-1, len(joints)) ** 2 / rows
    misfit = abs(np.log(ratios))
    standard_error = np.sqrt(2 / rows)
    if not np.diagonal(misfit).max() > _WRONG_VARIANCE + _WRONG_VARIANCE_ERRORS * standard_error:
        return False
    order = best_order(len(joints), lambda order: misfit[joints, order].sum())
    worst = misfit[joints, order].max()
    return bool(worst < _RIGHT_VARIANCE + _RIGHT_VARIANCE_ERRORS * standard_error)


def _has_offset(noise: Array) -> bool:
    rows = noise[..., 0].size
    significant = abs(_z_scores(noise)) > _SIGNIFICANT_OF_MANY
    notable = _sum_by_joint(noise) ** 2 > _NOTABLE_MEAN * rows * _sum_by_joint(noise**2)
    return bool((significant & notable).any())


def noise_response_error(excerpt: Excerpt) -> str | None:
    """Describe an error of timing, order or sign that the motion's response to the noise shows.

    The response is read from `qd`. Without it, the command of a damping controller stands in.
    """
    steps, _, joints = excerpt.u.shape
    has_feedback = bool(np.ptp(excerpt.u[-1], axis=0).any())
    if excerpt.of_servo or steps < _FEWEST_STEPS or (excerpt.qd is None and not has_feedback):
        return None
    if excerpt.qd is None:
        channel = "u"
        change = centred(-np.diff(excerpt.u, axis=0))
    else:
        channel = "qd"
        change = centred(np.diff(excerpt.qd[1:-1], axis=0))

    wanted_delay = int(_LONGEST_DELAY / (excerpt.dt or _USUAL_DT)) + 3
    longest_delay = min(wanted_delay, _MOST_DELAYS, max(steps // 3, 3))
    delays = range(-_STEPS_BEFORE, longest_delay + 1)
    responses, errors = _impulse_responses(change, excerpt.noise, delays)
    z = np.nan_to_num(responses / errors)
    if not abs(z).max() > _SIGNIFICANT:
        if _should_respond(excerpt, change, longest_delay):
            return "'noise' may list the throws in another order: the motion does not respond to it"
        return None

    # The response sets in where it first has half its greatest strength. Chance alone gives J².
    strength = np.sqrt(np.maximum((z**2).sum(axis=(1, 2)) - joints**2, 0))
    onset = int(np.argmax(strength > strength.max() / 2))
    if delays[onset] < 0 and abs(z[:_STEPS_BEFORE]).max() > _SIGNIFICANT:
        amount = "one step" if delays[onset] == -1 else "some steps"
        return (
            f"'noise' is {amount} late, or {channel!r} early: the motion responds to it before it "
            "comes"
        )
    if excerpt.qd is None and not excerpt.of_throws:
        return None  # Another problem's feedback may have any sign, and answer at any later step.
    error = _order_or_sign_error(responses[onset], errors[onset], channel)
    if error:
        return error
    if _responds_only_a_step_later(z[_STEPS_BEFORE:], has_feedback):
        return (
            f"'noise' is one step early, or {channel!r} late: the motion responds to it only in "
            "the next step"
        )
    return None


def _impulse_responses(change: Array, noise: Array, delays: range) -> tuple[Array, Array]:
    """Regress each joint's change on each joint's noise of so many steps before.

    Both inputs are (T, N, J). The coefficients and their standard errors are (delays, J, J).
    """
    steps, throws, joints = change.shape
    noise = centred(noise[:steps])
    squares = noise**2
    variance = np.mean(squares, axis=1, keepdims=True) + np.mean(squares, axis=(0, 1))
    weights = (noise / (variance + TINY)).reshape(-1, joints)
    # This takes out what one joint's noise shares with another's.
    weights = weights @ np.linalg.pinv(noise.reshape(-1, joints).T @ weights)

    change = change.reshape(-1, joints)
    change_squares = change**2
    weight_squares = weights**2
    responses = []
    variances = []
    for delay in delays:
        later = slice(max(delay, 0) * throws, (steps + min(delay, 0)) * throws)
        earlier = slice(max(-delay, 0) * throws, (steps - max(delay, 0)) * throws)
        responses.append(change[later].T @ weights[earlier])
        variances.append(change_squares[later].T @ weight_squares[earlier])
    return np.array(responses), np.sqrt(np.array(variances) * throws / (throws - 1))


def _should_respond(excerpt: Excerpt, change: Array, longest_delay: int) -> bool:
    """Whether the log is long and precise enough that a response to the noise would have shown."""
    if excerpt.qd is None:
        return False
    if excerpt.dt is not None and longest_delay * excerpt.dt < _LONGEST_DELAY:
        return False
    steps, throws, _ = excerpt.u.shape
    return _fresh_share(change) * steps * throws > _ENOUGH_FRESH_ROWS


def _fresh_share(change: Array) -> float:
    """Estimate the largest share of a joint's acceleration that is new at each step.

    Errors of the speed's sensor give the changes a correlation of −½ between steps, and a smooth
    motion gives a positive one. Neither counts as new.
    """
    correlation = _sum_by_joint(change[1:] * change[:-1]) / _sum_by_joint(change**2)
    correlation = np.nan_to_num(correlation, nan=1.0)
    shares = np.where(correlation < 0, 1 + 2 * correlation, 1 - correlation**2)
    return float(shares.max())


def _responds_only_a_step_later(z: Array, has_feedback: bool) -> bool:
    """Tell noise that was logged a step early from a real lag or dead time.

    `z` holds the responses' z-scores from a delay of zero on. A torque that lags goes on acting
    after its first step. Under a dead time, the feedback pushes back a step later still.
    """
    joints = z.shape[-1]
    now, first, second, third = np.trace(z[:4], axis1=1, axis2=2) / np.sqrt(joints)
    isolated = first > 2 * _SIGNIFICANT and max(abs(now), second) < _ISOLATED * first
    pushes_back_at_once = second < min(third / 2, -2)
    return bool(isolated and (pushes_back_at_once or not has_feedback))


def _order_or_sign_error(response: Array, error: Array, channel: str) -> str | None:
    """Check the first response (J, J), with its standard errors, for a wrong order or sign.

    It is an inverse mass matrix, up to the scales of its rows and columns. So its diagonal is
    positive, and has a larger product than any other order of the columns would give.
    """
    own_response = np.diagonal(response)
    own_error = np.diagonal(error)
    backwards = own_response < -_SIGNIFICANT * own_error
    if channel == "qd" and _another_order_fits(response, error, bool(backwards.any())):
        return "'noise' lists the joints in another order than the state, 'q' and 'qd'"
    if not backwards.any():
        return None

    none_forwards = (own_response < 2 * own_error).all()
    if none_forwards and channel == "qd":
        return f"'noise' has the wrong sign, as the motion shows; {_SIGN_ADVICE}"
    if none_forwards:
        return f"'noise' has the wrong sign, unless the feedback in 'u' is positive; {_SIGN_ADVICE}"
    if channel == "qd":
        joints = " and ".join(str(joint) for joint in np.flatnonzero(backwards))
        return f"'noise' has the wrong sign at joint {joints}; {_SIGN_ADVICE}"
    return None


def _another_order_fits(response: Array, error: Array, has_wrong_signs: bool) -> bool:
    """Whether reordering the columns clearly enlarges the diagonal, or makes it all positive."""
    joints = np.arange(len(response))
    log_size = np.nan_to_num(np.log(abs(response) + error))
    order = best_order(len(joints), lambda order: -log_size[joints, order].sum())
    moved = joints[order != joints]
    if not moved.size:
        return False
    reordered_at_least = np.maximum(abs(response) - _ORDER_MARGIN * error, 0)[moved, order[moved]]
    logged_at_most = (abs(response) + _ORDER_MARGIN * error)[moved, moved]
    larger = np.log(reordered_at_least / logged_at_most).sum() > 0
    all_positive = (response[joints, order] > _CLEARLY_POSITIVE * error[joints, order]).all()
    return bool(larger or (has_wrong_signs and all_positive))


def _sum_by_joint(terms: Array) -> Array:
    """Sum over all axes but the last. A matrix product is the fastest way."""
    rows = terms.reshape(-1, terms.shape[-1])
    return np.ones(len(rows)) @ rows


def _z_scores(terms: Array) -> Array:
    return _sum_by_joint(terms) / np.sqrt(_sum_by_joint(terms**2))
