"""The order in which requests run, on a clock of the test's own."""

from itertools import count
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from unips.serving.python_models.scheduler import TIME_SLICE, Scheduler, Ticket

STEP = 0.01  # seconds
SLACK = TIME_SLICE + 2 * STEP  # A turn can end only between steps, so each side may overrun by one.


class Simulation:
    """Runs a step of whichever request the scheduler chooses. A request's cost is its number of steps."""

    def __init__(self):
        self.now, self.left, self.ended, self.numbers = 0.0, {}, {}, count()
        self.load = SimpleNamespace(computed=0.0, waited=0.0, waiting=0)
        self.scheduler = Scheduler(None, self.report, lambda: self.now)

    def report(self, computed, waited, waiting):
        self.load = SimpleNamespace(
            computed=self.load.computed + computed, waited=self.load.waited + waited, waiting=waiting
        )

    def send(self, steps):
        ticket = Ticket(steps, next(self.numbers), self.now)
        self.left[ticket.number] = steps
        self.scheduler.update(add=ticket)
        return ticket.number

    def step(self):
        ticket = self.scheduler.running
        self.now += STEP
        self.left[ticket.number] -= 1
        if not self.left[ticket.number]:
            del self.left[ticket.number]
            self.ended[ticket.number] = self.now - ticket.began
        self.scheduler.update(remove=None if ticket.number in self.left else ticket)


@given(st.integers(6, 200), st.integers(1, 5), st.integers(1, 8))
def test_under_an_endless_stream_the_oldest_request_gets_half_the_time(steps, small, clients):
    simulation = Simulation()
    large = simulation.send(steps)
    while large not in simulation.ended:
        while len(simulation.left) <= clients:
            simulation.send(small)
        simulation.step()
        assert simulation.now < 2 * steps * STEP + SLACK


@given(st.lists(st.integers(50, 1000), min_size=1, max_size=8), st.integers(0, 40), st.integers(1, 40))
def test_heavy_requests_take_at_most_half_of_a_small_ones_time(heavy, head_start, steps):
    simulation = Simulation()
    for cost in heavy:
        simulation.send(cost + head_start)
    for _ in range(head_start):
        simulation.step()
    small = simulation.send(steps)
    while small not in simulation.ended:
        simulation.step()
    assert simulation.ended[small] < 2 * steps * STEP + SLACK


@given(st.lists(st.integers(1, 30), min_size=1, max_size=6))
def test_the_reported_load_adds_up_to_the_work_and_the_latencies(costs):
    simulation = Simulation()
    simulation.now = 5.0  # Idle time does not count.
    for cost in costs:
        simulation.send(cost)
    assert simulation.load.waiting == len(costs) - 1
    while simulation.left:
        simulation.step()
    load = simulation.load
    assert (load.computed, load.waiting) == (pytest.approx(sum(costs) * STEP), 0)
    assert load.computed + load.waited == pytest.approx(sum(simulation.ended.values()))


@given(st.lists(st.integers(1, 60), min_size=1, max_size=20), st.integers(1, 3))
def test_only_so_many_requests_have_begun_at_once_and_all_end(sizes, most):
    simulation, begun = Simulation(), set()
    simulation.scheduler.most_begun = most
    while sizes or simulation.left:
        if sizes:
            simulation.send(sizes.pop())
        begun.add(simulation.scheduler.running.number)
        assert len(begun - simulation.ended.keys()) <= most
        simulation.step()
