"""The pace on paths that are long, unequal or changing."""

from itertools import combinations
from math import inf

import pytest
from simulation import Simulation

from nps2.settings import End


def shaped(*rates, delay=0.0002, **settings):
    simulation = Simulation(**settings)
    for path, rate in enumerate(rates, 1):
        simulation.shape(path, rate=rate, delay=delay)
    simulation.run(0.3 + 4 * delay)
    return simulation


def load(simulation, mbit, seconds):
    """Return the Mbit/s that arrived in the last second."""
    for _ in range(round(seconds * 250)):
        simulation.send(round(mbit * 1e6 / 8 / 250 / 4), count=4)
        simulation.run(0.004)
    recent = sum(time > simulation.now - 1 for time in simulation.arrival_times)
    return recent * len(simulation.sent[End.SOURCE, 0][-1]) * 8 / 1e6


def states(simulation):
    return [path.state for path in simulation.status(End.SOURCE).paths]


@pytest.mark.parametrize("delay", [0.0002, 0.05, 0.25])
@pytest.mark.parametrize("declared", [None, 10])
def test_overload_fills_the_paths_and_overflows_none(delay, declared):
    simulation = shaped(*[10] * 6, delay=delay, rate=declared)
    assert load(simulation, 60, 2 + 8 * delay) > 0.97 * 40 * 1464 / 1514
    assert not simulation.overflows


@pytest.mark.parametrize("declared", [None, 10])
def test_a_somewhat_slower_path_sets_the_pace_and_costs_no_margin(declared):
    simulation = shaped(10, 4, 7, 10, 10, 50, rate=declared)
    assert load(simulation, 40, 2) > 0.95 * 16 * 1464 / 1514
    status = simulation.status(End.SOURCE)
    assert (status.margin, simulation.overflows) == (2, {})
    assert "Path 2 is slower than the others" in status.warnings[0]


@pytest.mark.parametrize("rates", [(0.8, 1, 10, 10, 10, 10), (5, 5, inf, inf, inf, inf)], ids=str)
def test_far_slower_paths_are_written_off(rates):
    simulation = shaped(*rates)
    load(simulation, 26, 2)
    status = simulation.status(End.SOURCE)
    assert (status.margin, states(simulation)[:3]) == (0, ["slow", "slow", "up"])
    assert status.troubles[1].startswith("Path 2 is written off: at ")
    simulation.shape(1, 2, rate=rates[2])
    load(simulation, 26, 2.5)
    assert simulation.status(End.SOURCE).margin == 2
    simulation.assert_all_arrived()


@pytest.mark.parametrize("seed", range(20))
def test_a_busy_machines_pauses_dont_let_a_far_slower_path_set_the_pace(seed):
    simulation = shaped(5, inf, inf, inf, paths=4, seed=seed).overwork(pause=0.016)
    load(simulation, 22, 2.5)
    simulation.assert_all_arrived()


@pytest.mark.parametrize("seed", range(5))
def test_a_busy_machines_pauses_dont_hold_back_a_light_load_on_long_paths(seed):
    simulation = Simulation(seed).overwork(pause=0.016, seconds=30, processes=6)
    for path, ms in enumerate((4, 4, 8, 13, 19, 65), 1):
        simulation.shape(path, delay=ms / 1000)
    simulation.run(1)
    for pair in combinations(simulation.paths, 2):
        for paths, seconds in ((pair, 0.25), ((), 0.6)):
            simulation.cut(*paths, notice=True)
            simulation.stream(seconds, rate=1000)
    simulation.assert_all_arrived()
    waits = (time - 101 - n / 1000 for n, time in enumerate(simulation.arrival_times))
    assert max(waits) < 0.6


def test_a_written_off_path_is_not_overfilled_and_serves_once_it_is_needed():
    simulation = shaped(10, 10, 10, 1, paths=4).shape(frames=1000)
    load(simulation, 16, 1)
    for _ in range(8):
        load(simulation, 16, 0.5)
        assert states(simulation) == ["up", "up", "up", "slow"]
    load(simulation, 0.5, 2)
    assert simulation.status(End.SOURCE).margin == 2
    simulation.cut(1, 2)
    load(simulation, 0.5, 1)
    simulation.assert_all_arrived()


@pytest.mark.parametrize("delay", [0.1, 0.4])
def test_a_written_off_path_that_becomes_fast_but_long_is_taken_back(delay):
    simulation = shaped(10, 10, 10, 1, paths=4)
    load(simulation, 16, 1.5)
    load(simulation.shape(4, rate=10, delay=delay), 16, 6)
    assert simulation.status(End.SOURCE).margin == 2
    simulation.assert_all_arrived()


def test_no_more_than_t_are_written_off():
    simulation = shaped(1, 1, 1, inf, inf, inf)
    assert load(simulation, 30, 3) > 3
    assert "slow" not in states(simulation)
    assert simulation.sink.counters.frames_lost == 0


@pytest.mark.parametrize(
    ("paths", "change"),
    [
        ((3,), {"delay": 0.03}),
        ((3,), {"delay": 0.7}),
        ((3, 4, 5, 6), {"delay": 0.1}),
        ((1, 2), {"delay": 0.05, "loss": 0.3}),
        ((1, 2), {"jitter": 0.04}),
        ((2,), {"rate": 1}),
    ],
    ids=str,
)
def test_a_path_that_changes_under_load_sheds_nothing(paths, change):
    simulation = shaped(*[10] * 6)
    load(simulation, 32, 0.5)
    load(simulation.shape(*paths, **change), 32, 2.5)
    simulation.assert_all_arrived()


@pytest.mark.parametrize("delay", [0.02, 0.1, 0.25])
@pytest.mark.parametrize("pause", [0, 0.03, 0.07, 0.15])
def test_a_load_may_start_just_as_the_paths_get_longer(delay, pause):
    simulation = shaped(*[20] * 6).shape(3, 4, 5, 6, delay=delay)
    simulation.run(pause)
    load(simulation, 66, 3)
    simulation.run(2)
    simulation.assert_all_arrived()


def test_the_pace_follows_rates_down_and_up_again():
    simulation = shaped(*[inf] * 6)
    load(simulation, 30, 0.5)
    assert load(simulation.shape(rate=5), 30, 2) == pytest.approx(19, rel=0.05)
    assert load(simulation.shape(rate=20), 60, 1.5) == pytest.approx(60, rel=0.05)
    assert not simulation.overflows


@pytest.mark.parametrize("mtu", [576, 1280, 1492, 1499])
def test_a_smaller_mtu_is_found_used_and_left_again(mtu):
    simulation = Simulation().started().shape(1, 2, 3, mtu=mtu)
    simulation.run(1)
    simulation.cut(5, 6)
    load(simulation, 20, 0.2)
    simulation.assert_all_arrived()
    assert [path.mtu for path in simulation.status(End.SOURCE).paths[:4]] == [mtu] * 3 + [1500]
    assert f"Path 3 has an MTU of {mtu}" in simulation.status(End.SOURCE).warnings[-1]
    simulation.shape(mtu=1500).run(1)
    assert not simulation.status(End.SOURCE).warnings


def test_a_path_too_narrow_to_use_costs_margin():
    simulation = Simulation().shape(4, mtu=300)
    simulation.run(1)
    load(simulation, 20, 0.2)
    status = simulation.status(End.SOURCE)
    assert (status.margin, status.troubles) == (1, ("Path 4 is written off: its MTU is only 300.",))
    simulation.assert_all_arrived()


def test_loss_is_not_taken_for_an_mtu():
    simulation = Simulation().started().shape(1, 2, loss=0.3)
    simulation.run(20)
    assert not simulation.status(End.SOURCE).warnings
