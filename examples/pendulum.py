"""Feedback gains that swing up and balance Gymnasium's pendulum. It needs the extra `gym`."""

import oche
import oche.gym

# Gymnasium runs one episode at a time, so tuning would take long. These step rules were tuned on a
# faster copy of the pendulum. List only the estimators' names to have them tuned here.
METHODS = {
    "surface": {"estimator": "surface", "optimizer": "adam", "step_size": 0.05},
    "pegasus": {"estimator": "pegasus", "step_size": 0.92, "cap": 1.8, "difference": 0.3},
}


def features(observation):
    """The angle is zero at the top. The last feature can brake there, and pump energy below."""
    cos, sin, speed = observation
    return [sin, speed, cos * sin, cos * speed]


def main(steps, samples, **sizes):
    pendulum = oche.gym.problem("Pendulum-v1", noise=0.5, features=features)
    budget = {"steps": steps, "samples": samples}
    comparison = oche.compare(pendulum, METHODS, out="pendulum", resume=True, **budget, **sizes)
    print(comparison)

    result = oche.train(pendulum, **budget, **comparison.tuned["pegasus"])
    print("Gains:", result.policy.round(2))
    print(oche.evaluate(pendulum, result.policy, 50))


if __name__ == "__main__":
    main(steps=30, samples=40, seeds=3, held_out=20, batches=10, workers=2)
