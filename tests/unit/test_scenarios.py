import pytest

from nps2 import Error
from nps2.experiments.scenarios import experiment
from nps2.experiments.scenarios.results import Result
from nps2.experiments.scenarios.summary import Estimate


@pytest.mark.parametrize(
    ("name", "trials"), [("compare", 112), ("capacity", 28), ("failures", 24), ("backbone", 36)]
)
def test_the_bundled_scenarios_load(name, trials):
    assert experiment.load(name).trials == trials


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("repeat = 3", "repeat: there is no such setting. Did you mean repeats?"),
        ('protections = ["none", "fast"]', "protections[2]: should be 'none', 'reroute'"),
        (
            'protections = ["none", "none"]',
            "protections: there must be at least one, and none twice",
        ),
        ("traffic.rate = 0", "traffic.rate: should be greater than or equal to 1, not 0"),
        ("traffic.sizes = [1, 100]", "traffic.sizes[1]:"),
        ("group.paths = 2", "group: Surviving 2 failures takes at least 3 paths"),
        ('group.scheme = "nps2-i"', "group.scheme: a scenario sets this through protections"),
        ('network.topology = "nowhere.gml"', "network: There is no file"),
        ('network.delay = "far"', "network.delay: should be 0 to 1000 ms"),
        ('network.delay = "distance"', "network: parallel:6 has 12 links of unknown length"),
        ("sweep.group.path = [3]", "sweep: group.path: there is no such setting"),
        ("sweep.group.paths = [6, 2]", "sweep: group: Surviving 2 failures"),
        ("sweep.seed = [1]", "sweep.seed: name a key of network, group or traffic"),
        (
            'timelines = [{name = "a", events = [{at = 1}]}]',
            "timelines[1].events[1]: an event needs",
        ),
        (
            'timelines = [{name = "a", events = [{at = 9, cut = [1]}]}]',
            "events[1].at: the traffic ends",
        ),
        ('timelines = [{name = "a", events = [{at = 1, cut = [7]}]}]', "cut: There is no path 7"),
    ],
)
def test_a_mistake_is_named_by_its_key(text, message, tmp_path):
    (file := tmp_path / "scenario.toml").write_text(f"version = 1\n{text}", encoding="utf-16")
    with pytest.raises(Error) as caught:
        experiment.load(str(file))
    assert message in str(caught.value)


def test_nps2_is_own_settings_apply_to_it_alone(tmp_path):
    text = (
        'version = 1\nprotections = ["nps2-i", "nps2-ii", "duplicate"]\ngroup.protection = [1, 2]'
    )
    (file := tmp_path / "scenario.toml").write_text(text)
    groups = [setup.own() for setup in experiment.load(str(file)).setups]
    assert [(group.protection, len(plan.paths)) for group, plan in groups] == [
        ((1, 2), 6),
        ((), 6),
        ((), 3),
    ]


def test_a_confidence_interval():
    results = [Result(1, "none", "", 1, "", "", "", 6, 2, lost=lost) for lost in (10, 12, 14, 16)]
    assert str(Estimate.of(results, "lost")) == "13.0 ± 4.1"
    assert Estimate.of(results, "tcp_mbit") is None
