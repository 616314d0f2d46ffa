"""Feedback gains that swing up and balance Gymnasium's pendulum. It needs the extra `gym`."""

import oche
import oche.gym


def features(observation):
    """The angle is zero at the top. The last feature can brake there, and pump energy below."""
    cos, sin, speed = observation
    return [sin, speed, cos * sin, cos * speed]


def main(steps, samples, **sizes):
    pendulum = oche.gym.problem("Pendulum-v1", noise=0.5, features=features)
    budget = {"steps": steps, "samples": samples}
    methods = ["baseline", "surface"]
    comparison = oche.compare(pendulum, methods, out="pendulum", resume=True, **budget, **sizes)
    print(comparison)

    result = oche.train(pendulum, **budget, **comparison.tuned["surface"])
    print("Gains:", result.policy.round(2))
    print(oche.evaluate(pendulum, result.policy, 100))


if __name__ == "__main__":
    # Gymnasium runs one episode at a time, so these sizes are small, and still take minutes.
    main(steps=20, samples=40, seeds=6, tuning_seeds=2, held_out=20, batches=20, workers=2)
