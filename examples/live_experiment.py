"""An experiment that outlives its process: each day loads the run, works, and saves it."""

from pathlib import Path

import numpy as np
import pandas as pd

import rbl

STATE = Path("offers.rbl")
OFFERS = pd.DataFrame(np.eye(3), index=["free shipping", "10% off", "gift"])
MECHANISM = rbl.RandomizedResponse(epsilon=2, bounds=(0, 1))
rng = np.random.default_rng(0)


def clients(shown):
    """Stand in for people's devices. Real ones call privatize without rng."""
    clicked = rng.random(len(shown)) < np.array([0.10, 0.16, 0.08])[shown]
    return MECHANISM.privatize(clicked, rng=rng)


def one_day():
    policy = rbl.load(STATE)
    shown = policy.ask().assignments(rng)
    policy.save(STATE)

    answered = shown[rng.random(len(shown)) < 0.9]
    policy.tell(answered, clients(answered))
    policy.close_batch()
    policy.save(STATE)
    return policy


if __name__ == "__main__":
    rbl.RobustThompson(OFFERS, 50_000, batches=10, privacy=MECHANISM, rng=0).save(STATE)
    while not (policy := one_day()).done:
        pass
    print(policy.summary())
    print("best offer:", OFFERS.index[policy.best_arm])
    STATE.unlink()
