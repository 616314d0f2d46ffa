"""Estimate a gradient from the log of a system that is not an arm.

Two noisy pushes should add up to 3. The policy is the two commands, and both are 1, so the true
gradient of the expected response is 2 for each. The script writes `log.npz`.
"""

from dataclasses import replace

import numpy as np

import oche

THROWS = 2000
STEPS = 2
JOINTS = 1
NOISE_DEVIATION = 0.5
WANTED_TOTAL = 3.0
EFFORT_WEIGHT = 2.0


def save_log(path: str) -> None:
    """Simulate the pushes, and save the keys that the paper's estimators need."""
    shape = (THROWS, STEPS, JOINTS)
    commands = np.ones(shape)
    noise = np.random.default_rng(0).normal(0, NOISE_DEVIATION, shape)
    totals = (commands + noise).sum(axis=(1, 2))
    np.savez(
        path,
        steps=np.full(THROWS, STEPS),
        u=commands,
        noise=noise,
        response=-((totals - WANTED_TOTAL) ** 2),
        du_dpi=np.eye(STEPS)[:, None],  # (steps, joints, parameters): parameter t is command t
        noise_c=np.zeros((0, JOINTS, JOINTS)),  # There is no multiplicative noise.
        noise_sigma0=[[NOISE_DEVIATION**2]],
    )


def with_effort_cost(history: oche.History) -> oche.History:
    """Subtract a cost of 2u² from the response, which makes the true gradient −2.

    This cost depends on the command itself, so the history must also hold its derivative.
    Without `dresponse_du` the estimate would stay at +2.
    """
    cost = EFFORT_WEIGHT * (history.u**2).sum(axis=(1, 2))
    return replace(
        history,
        response=history.response - cost,
        dresponse_du=-2 * EFFORT_WEIGHT * history.u,
    )


def main() -> None:
    save_log("log.npz")
    history = oche.History.load("log.npz")
    print(oche.estimate(history, "baseline"))
    print(oche.estimate(with_effort_cost(history), "surface"))


if __name__ == "__main__":
    main()
