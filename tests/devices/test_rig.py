"""What plans ask of a rig: its record, its clock and its names."""

import json

import pytest

from relax_bluesky import Batch, InputError, Shot
from relax_bluesky.devices import check_rig, load_rig, simulated_rig

from .emulators.lab import RIG_FILES

REAL = RIG_FILES / "pulseblaster-nidaq-srs.toml"


def test_the_record_is_the_file_with_the_present_tuning():
    rig = simulated_rig()
    expected = rig.config.model_dump(mode="json")
    assert rig.record() == expected
    rig.plus.frequency.put("3.6GHz")
    rig.minus.power.put("-12dBm")
    rig.minus.pi_time.put(40e-9)
    expected["transitions"]["plus"]["frequency"] = 3.6e9
    expected["transitions"]["minus"] |= {"power": -12.0, "pi_time": 40e-9}
    assert json.loads(json.dumps(rig.record())) == expected


def test_waiting_takes_wall_time_on_a_real_bench_only():
    assert load_rig(REAL).clock.wait(30) == 30
    clock = simulated_rig(real_time=0.1).clock
    assert (clock.wait(30), clock.now()) == (3, 30)


def test_a_simulation_continues_where_it_was_left():
    rig = simulated_rig()
    rig.continue_from(500.0, {"magnet": 0.04, "oven": 300})
    assert (rig.clock.now(), rig.positioners["magnet"].position) == (500, 0.04)
    assert rig.simulator.positions["magnet"] == 0.04
    real = load_rig(REAL)
    real.continue_from(1e12, {"magnet": 0.04})
    assert real.clock.now() < 1e12


def names(rig):
    rig.set(Batch([Shot(0, 0, 0.0)], 1)).wait()
    rig.trigger().wait()
    rig.probe.trigger().wait()
    rig.counter.trigger().wait()
    parts = [rig, rig.probe, *rig.instruments.values(), *rig.positioners.values()]
    found = {part.name for part in parts}
    for part in parts:
        assert set(part.read()) == set(part.describe())
        found |= {*part.describe(), *part.describe_configuration()}
    return found


def test_a_name_goes_before_every_part_and_key():
    default, one = names(simulated_rig()), names(load_rig(RIG_FILES / "simulated.toml", name="one"))
    assert {"counts", "probe", "probe_counts", "magnet", "rig_plus_frequency"} < default
    assert one - {"one"} == {f"one_{name.removeprefix('rig_')}" for name in default - {"rig"}}
    assert list(simulated_rig(name="one").positioners) == ["magnet", "x", "y", "z"]


def test_a_named_rig_passes_its_check():
    assert all(finding.ok for finding in check_rig(simulated_rig(name="one")))


@pytest.mark.parametrize("name", ["", "a.b", "a b", "1st", "ts", "x" * 25, None])
def test_a_name_that_would_make_bad_data_keys_is_refused(name):
    with pytest.raises(InputError, match="a rig's name is"):
        simulated_rig(name=name)
