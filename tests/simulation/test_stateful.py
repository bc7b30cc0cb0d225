"""Runs, edits, removals, moves and pickling in any order, against the naive oracle."""

import pickle

import mesa
import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

import ad_mesa as ad
from tests.support.oracle import PATHS, founders, gaussian, naive_gaussian

SIDE, PICK, TRAIT = st.integers(0, 1), st.integers(0, 1000), st.floats(-2, 2)


class Populations(RuleBasedStateMachine):
    """`expected` holds each scheduler's {id: trait}, kept by hand through every edit."""

    @initialize(paths=st.tuples(*[st.sampled_from(PATHS)] * 2), seed=PICK)
    def start(self, paths, seed):
        self.model = ad.EvolutionModel(
            gaussian(k0=15), founders(9), rng=seed, ancestry=True, **paths[0]
        )
        other = ad.EventScheduler(self.model, gaussian(k0=15), founders(9), **paths[1])
        self.schedulers, self.naive = [self.model.scheduler, other], [naive_gaussian(k0=15)] * 2
        self.expected, self.dead = [self.census(side) for side in (0, 1)], []

    def census(self, side):
        s = self.schedulers[side]
        return dict(zip(s.ids.tolist(), s.traits[:, 0].tolist(), strict=True))

    def someone(self, side, pick):
        agents = list(self.schedulers[side].agents)
        return agents[pick % len(agents)] if agents else None

    @rule(side=SIDE, events=st.integers(0, 150))
    def run(self, side, events):
        known = max([0, *self.expected[0], *self.expected[1]])
        self.schedulers[side].run(events=events)
        before, self.expected[side] = self.expected[side], self.census(side)
        for identity, trait in self.expected[side].items():
            assert identity > known or before[identity] == trait

    @rule(side=SIDE, pick=PICK)
    def remove(self, side, pick):
        if agent := self.someone(side, pick):
            self.dead.append((agent, self.expected[side].pop(agent.unique_id)))
            agent.remove()

    @rule(side=SIDE, pick=PICK, trait=TRAIT)
    def change(self, side, pick, trait):
        if agent := self.someone(side, pick):
            agent.traits = self.expected[side][agent.unique_id] = trait

    @rule(side=SIDE, traits=st.lists(TRAIT, max_size=3))
    def add(self, side, traits):
        ids = self.schedulers[side].add(traits).get("unique_id")
        self.expected[side].update(zip(ids, traits, strict=True))

    @rule(side=SIDE, pick=PICK)
    def move(self, side, pick):
        if agent := self.someone(side, pick):
            self.schedulers[1 - side].adopt(agent)
            self.expected[1 - side][agent.unique_id] = self.expected[side].pop(agent.unique_id)

    @rule(side=SIDE, sigma=st.floats(0.3, 3), m=st.integers(1, 3))
    def new_ecology(self, side, sigma, m):
        self.schedulers[side].ecology = gaussian(sigma, 15, exponent=m)
        self.naive[side] = naive_gaussian(sigma, 15, exponent=m)

    @rule()
    def bystander(self):
        mesa.Agent(self.model)

    @rule()
    def repickle(self):
        state = pickle.dumps((self.model, self.schedulers, self.dead))
        self.model, self.schedulers, self.dead = pickle.loads(state)

    @rule()  # not an invariant, so that edits can pile up unseen
    def look(self):
        for side, s in enumerate(self.schedulers):
            assert self.census(side) == self.expected[side]
            assert {a.unique_id: a.traits[0] for a in s.agents} == self.expected[side]
            self.naive[side].check(s)
        ids = self.model.agents.get("unique_id")
        assert len(set(ids)) == len(ids)
        individuals = self.model.agents.select(agent_type=ad.Individual).get("unique_id")
        assert sorted(individuals) == sorted([*self.expected[0], *self.expected[1]])
        tree = ad.analysis.ancestry(self.schedulers[0])
        np.testing.assert_array_equal(
            tree.query("kind == 'survivor'")["id"], sorted(self.expected[0])
        )

    @invariant()
    def the_dead_stay_as_they_were(self):
        assert all(not agent.alive and agent.traits[0] == trait for agent, trait in self.dead)

    def teardown(self):
        if hasattr(self, "expected"):
            self.look()


TestPopulations = Populations.TestCase
TestPopulations.settings = settings(max_examples=60, stateful_step_count=30)
