"""Any mix of calls keeps the books right, and saving, order and grouping leave no trace."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from numpy.testing import assert_array_equal, assert_equal
from playing import POLICIES, assert_same_state

import rbl

pytestmark = pytest.mark.filterwarnings("ignore::rbl.ConvergenceWarning", "ignore::rbl.DataWarning")
MOST_ARMS, MIN_SHARE = 8, 0.05
NOISES = [
    {"bounds": (0, 1)},
    {"noise_scale": 0.5},
    {"privacy": rbl.Laplace(4, (0, 1))},
    {"privacy": rbl.RandomizedResponse(2, (0, 1))},
]
seeds = st.integers(0, 2**16).map(np.random.default_rng)


class Experiment(RuleBasedStateMachine):
    """`steady` takes single reports at once. `restless` takes shuffled counts, and is reloaded.

    The other attributes are what both must show, kept by plain arithmetic.
    """

    @initialize(
        make=st.sampled_from(POLICIES),
        arms=st.sampled_from([np.eye(3), np.array([[1.0, 0], [1, 1], [1, 2]])]),
        horizon=st.sampled_from([None, 1500]),
        noise=st.sampled_from(NOISES),
        half_life=st.sampled_from([None, 2]),
        batch_effects=st.booleans(),
        min_share=st.sampled_from([None, MIN_SHARE]),
    )
    def start(self, make, arms, horizon, noise, **options):
        self.both = [make(arms, horizon, rng=0, **noise, **options) for _ in range(2)]
        self.width, self.min_share = arms.shape[1], options["min_share"] or 0
        self.pulls, self.reports = np.zeros((2, MOST_ARMS), dtype=int)
        self.offered, self.n_arms = {0, 1, 2}, 3
        self.due, self.open = [], False

    @property
    def steady(self):
        return self.both[0]

    @property
    def restless(self):
        return self.both[1]

    def send(self, call, arms, rng, labelled, **options):
        values = 1.0 * (rng.random(len(arms)) < 0.2 + 0.08 * arms)
        if self.steady.privacy:
            values = self.steady.privacy.privatize(values, rng=rng)
        values[rng.random(len(arms)) < 0.05] = 99
        who = rng.integers(12 if labelled else 1, size=len(arms))
        getattr(self.steady, call)(arms, values, sources=who if labelled else None, **options)
        rows, counts = np.unique(np.c_[arms, values, who], axis=0, return_counts=True)
        for part in np.array_split(rng.permutation(len(rows)), 2):
            sources = rows[part, 2].astype(int) if labelled else None
            method = getattr(self.restless, call)
            method(*rows[part, :2].T, counts=counts[part], sources=sources, **options)
        self.reports += np.bincount(arms, minlength=MOST_ARMS)

    @precondition(lambda self: not self.steady.done)
    @rule(size=st.none() | st.integers(1, 400))
    def ask(self, size):
        batch, other = (policy.ask(None if self.open else size) for policy in self.both)
        assert batch == other and batch.index == len(self.due) - self.open
        if self.open:
            return
        counts = np.bincount(batch.arms, batch.counts, MOST_ARMS).astype(int)
        assert set(batch.arms) <= self.offered
        if size:
            assert counts.sum() == min(size, (self.steady.horizon or np.inf) - self.pulls.sum())
        if counts.sum() >= 2 * MOST_ARMS:
            assert counts[self.steady.active].min() >= self.min_share * counts.sum() - 1e-6
        self.pulls += counts
        self.due, self.open = [*self.due, counts], True

    @precondition(lambda self: self.due)
    @rule(rng=seeds, age=st.sampled_from([0, 0, 1, 3]), whole=st.booleans(), labelled=st.booleans())
    def tell(self, rng, age, whole, labelled):
        index = max(len(self.due) - 1 - age, 0)
        told = self.due[index] if whole else rng.binomial(self.due[index], 0.5)
        self.send("tell", np.arange(MOST_ARMS).repeat(told), rng, labelled, batch=index)
        self.due[index] = self.due[index] - told
        self.open = self.open and bool(self.due[-1].any())

    @rule(rng=seeds, size=st.integers(0, 300), labelled=st.booleans())
    def observe(self, rng, size, labelled):
        self.send("observe", rng.integers(self.n_arms, size=size), rng, labelled)

    @rule()
    def close(self):
        for policy in self.both:
            policy.close_batch()
        self.open = False

    @precondition(lambda self: self.n_arms < MOST_ARMS)
    @rule(rng=seeds, new_features=st.integers(0, 2))
    def add(self, rng, new_features):
        self.width += new_features
        row = rng.integers(2, size=(1, self.width))
        for policy in self.both:
            assert policy.add_arms(row, new_features=new_features).tolist() == [self.n_arms]
        self.offered, self.n_arms = self.offered | {self.n_arms}, self.n_arms + 1

    @precondition(lambda self: len(self.offered) > 1)
    @rule(rng=seeds)
    def retire(self, rng):
        arm = rng.choice(sorted(self.offered))
        for policy in self.both:
            policy.retire(arm)
        self.offered -= {arm}

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.restless.save(path := Path(folder) / "run.rbl")
            self.both[1] = rbl.load(path)

    @rule(which=st.integers(0, 5))
    def blunder(self, which):
        policy = self.restless
        calls = [
            lambda: policy.tell([0], [1], counts=10**6, sources=77),
            lambda: policy.observe([0, self.n_arms], [1, 1]),
            lambda: policy.observe([0, 0], [1, 1], counts=[1, -1]),
            lambda: policy.observe([0, 0], [1, 1], sources=[1, None]),
            lambda: policy.add_arms(np.ones((1, self.width)), new_features=1),
            lambda: policy.retire(sorted(self.offered)),
        ]
        with pytest.raises(ValueError):
            calls[which]()

    @invariant()
    def the_books_are_right(self):
        summary = self.restless.summary()
        assert_array_equal(summary.pulls, self.pulls[: self.n_arms])
        assert_array_equal(summary.reports, self.reports[: self.n_arms])
        assert np.all((summary.removed >= 0) & (summary.removed <= summary.reports))
        assert not np.any((summary.estimate < summary.low) | (summary.estimate > summary.high))
        assert summary.p_best[sorted(self.offered)].sum() == pytest.approx(1)
        assert set() < set(self.restless.active) <= self.offered
        assert self.restless.done == (self.pulls.sum() == self.steady.horizon and not self.open)

    def teardown(self):
        # Only now is `steady` looked at, which shows that looking changes nothing.
        if hasattr(self, "both"):
            assert_same_state(self.steady, self.restless)
            assert_equal(self.steady.sources().to_dict(), self.restless.sources().to_dict())


TestExperiment = Experiment.TestCase
# Shrinking a failure takes minutes, and thirty steps are few enough to read.
TestExperiment.settings = settings(max_examples=15, stateful_step_count=30, phases=[Phase.generate])
