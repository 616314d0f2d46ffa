"""Feedback gains that swing up and balance Gymnasium's pendulum. It needs the extra `gym`."""

import oche
import oche.gym


def features(observation):
    """The angle is zero at the top. The last feature can brake there, and pump energy below."""
    cos, sin, speed = observation
    return [sin, speed, cos * sin, cos * speed]


def main(steps=20, samples=25, seeds=6, tuning_seeds=2, held_out=20, batches=20):
    pendulum = oche.gym.problem("Pendulum-v1", noise=0.5, features=features)
    comparison = oche.compare(
        pendulum,
        ["baseline", "surface", "pegasus"],
        steps=steps,
        samples=samples,
        seeds=seeds,
        tuning_seeds=tuning_seeds,
        held_out=held_out,
        batches=batches,
        out="pendulum",
        workers=2,
    )
    print(comparison)

    result = oche.train(pendulum, steps=steps, samples=samples, **comparison.tuned["surface"])
    print("Gains:", result.policy.round(2))
    print(oche.evaluate(pendulum, result.policy, held_out))


if __name__ == "__main__":
    main()
