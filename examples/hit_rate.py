"""Darts scored by a hit or a miss. That score has no derivative, but its mean has a gradient."""

from dataclasses import replace

import oche

RADIUS = 0.225  # m, of a dartboard


class HitRate:
    """The paper's arm, whose learner is told only whether each dart hit the board."""

    task = oche.Task()
    initial_policy = task.initial_policy
    policy_scale = task.policy_scale

    def history(self, policy, episodes, seed):
        history = oche.throw(self.task, policy, episodes, seed=seed, engine="compiled")
        hits = abs(history.miss) < RADIUS
        return replace(history, response=hits.astype(float), miss=None, dmiss_dx=None)


def main(**sizes):
    darts = HitRate()
    try:
        oche.train(darts, estimator="fitted-dynamics")
    except oche.OcheError as refusal:
        print(f"fitted-dynamics cannot learn from hits: {refusal}")

    methods = ["baseline", "reinforce", "surface", "weighted-surface", "pegasus"]
    print(oche.compare(darts, methods, out="hit-rate", resume=True, **sizes))


if __name__ == "__main__":
    main(steps=30, tuning_seeds=12, held_out=500, batches=400)
