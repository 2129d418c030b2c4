"""Rig files: what opens, and what each mistake is told."""

import json
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relax_bluesky import InputError
from relax_bluesky.devices import load_rig, simulated_rig, update_rig_file

from .emulators.lab import RIG_FILES

FIXTURES = Path(__file__).parent / "fixtures"
REAL = (FIXTURES / "rig_v1.toml").read_text(encoding="utf-8")
SIMULATED = (RIG_FILES / "simulated.toml").read_text(encoding="utf-8")


def load(folder, text, encoding="utf-8"):
    (folder / "rig.toml").write_bytes(text.encode(encoding))
    return load_rig(folder / "rig.toml")


def test_a_real_rig_of_format_1_opens():
    rig = load_rig(FIXTURES / "rig_v1.toml")
    assert rig.agent_settings() == {
        "shot_overhead": 6.41e-6,
        "dead_time": 3.41e-6,
        "deshelving": 1.245e-6,
        "delay_offset": 2.07e-6,
        "max_shots": 504,
        "microwaves": "both",
    }
    assert (rig.minus.frequency.get(), rig.minus.pi_time.get()) == (2.0853e9, 60e-9)
    assert (rig.pulser.idle, rig.simulator, rig.positioners["z"].position) == (1, None, 2.5)
    assert json.dumps(rig.config.model_dump(mode="json"))


def test_a_simulated_rig_of_format_1_opens():
    rig = load_rig(FIXTURES / "simulated_v1.toml")
    assert rig.agent_settings()["microwaves"] == "none"
    assert rig.positioners["magnet"].position == pytest.approx(20)
    rig.clock.skip_to(3600)
    assert list(vars(rig.simulator.rates()).values()) == pytest.approx([2000, 3000, 500])


def test_the_simulated_file_is_the_simulated_rig():
    filed, made = load_rig(RIG_FILES / "simulated.toml"), simulated_rig()
    assert filed.simulator.rates() == made.simulator.rates()
    assert filed.config.model_dump(exclude={"simulator"}) == made.config.model_dump(
        exclude={"simulator"}
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    text = REAL.replace('"3us"', '"3 \u00b5s"').replace("\n", "\r\n")
    assert load(tmp_path, text, encoding).config == load(tmp_path, REAL).config


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "format version 2.*upgrade"),
        ("version = 1", "", "version: this key is missing"),
        ('"300ns"', "300", "timing.gate: '300' has no unit"),
        ('"300ns"', "300ns", "not valid TOML.*line 8.*quotes"),
        ('"300ns"', '"-3ns"', "timing.gate: .*must be positive"),
        ('"300ns"', '"3GHz"', "timing.gate: 'GHz' is not a unit of time"),
        ('"300ns"', '"3us"', "timing: laser must be at least 200 ns longer"),
        ('"700ns"', '"7us"', "timing: laser_lag must be below"),
        ("laser_lag", "lazer_lag", "timing.lazer_lag: unknown key; did you mean laser_lag"),
        ('"500MHz"', "500", "pulser.clock: '500' has no unit"),
        ("esr_pro = true", "", "pulser.esr_pro: this key is missing"),
        ("board = 0", "bord = 0", "pulser.bord: unknown key; did you mean board"),
        ('"pulseblaster"', '"blaster"', "pulser.driver: unknown driver 'blaster'; choose from"),
        ('"pulseblaster"', '"no_such.Pulser"', "pulser.driver: cannot import no_such.Pulser"),
        ('"pulseblaster"', '"pathlib.Path"', "pulser.driver: pathlib.Path is not a Pulser"),
        ('"pulseblaster"', '"relax_bluesky.devices.Pulser"', "lacks finished, load, off"),
        ('"pulseblaster"', '"simulated"', "pulser.driver: a simulated pulser cannot act on a real"),
        ("gate = 1,", "gate = 0,", "pulser.channels: laser and gate share a channel"),
        ("board = 0", "hold_high = [3]", "pulser.hold_high: channel 3 is the plus line"),
        ("board = 0", "hold_high_idle = [21]", "pulser.hold_high_idle: .* channels 0 to 20"),
        ("board = 0", "analog_volts = [0, 0]", "pulser.analog_volts: unknown key"),
        ("detector = 1", "detector = 0", "counter.detector.0: inputs count from 1"),
        ("detector = 1", "detector = [1, -1]", "counter: .* each further detector needs its own"),
        ("= 0.8", "= { 7 = 0.8 }", "counter: trigger_volts: the inputs are .* without 7"),
        ("= 0.8", "= { 1 = 3.3 }", "counter.trigger_volts.1: must be less than or equal to 2.5"),
        ('visa_library = "@py"', "baud_rate = 9600", "sources.a: baud_rate is for a serial"),
        ('"80ns"', '"8ns"', "transitions.plus.pi_time: .* 10 ns; lower the microwave power"),
        ("minus = 4", "minus = 21", "pulser.channels.minus: the pulser has channels 0 to 20"),
        (", minus = 4", "", "pulser.channels.minus: this key is missing"),
        ("sync = 2, ", "", "pulser.channels.sync: the timetagger counter needs it"),
        ('["laser"]', '["aom"]', "pulser.active_low.0: must be 'laser'"),
        ("sync = 3", "sync = 2", "counter: detector, gate and sync must be three different"),
        ('"keysight"', '"hp"', "sources.a.dialect: unknown dialect 'hp'; choose from srs"),
        ('max_power = "-5dBm"', "", "sources.a.max_power: this key is missing"),
        ('"-10dBm"', '"-4dBm"', "transitions.plus.power: -4 dBm is above sources.a.max_power"),
        ('source = "b"', 'source = "c"', r"transitions.minus.source: there is no \[sources.c\]"),
        ('"2085.3MHz"', '"2085.3GHz"', "transitions.minus.frequency: .* outside the source's"),
        ('"80ns"', '"80s"', "transitions.plus.pi_time: .*at most 1 ms"),
    ],
)
def test_a_mistake_names_its_key(tmp_path, old, new, message):
    assert old in REAL
    with pytest.raises(InputError, match=f"rig file .*rig.toml: .*{message}"):
        load(tmp_path, REAL.replace(old, new))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("pulsestreamer-nidaq-scpi", "169.254.8.2", "00:26:32:f0:00:01", "not an IP address"),
        ("pulsestreamer-timetagger-windfreak", '"B"', '"A"', "sources.b: it is the same"),
        ("pulsestreamer-nidaq-scpi", "[0.0, 0.0]", "[0, 1.5]", "analog_volts.1: must be less"),
        ("pulseblaster-nidaq-srs", "3.6547GHz", "5.5GHz", "plus.frequency: .* to 4.05 GHz"),
        ("pulseblaster-nidaq-srs", '"SG384"', '"SG385"', "unknown model 'SG385'; choose from"),
        ("simulated", '"9/ms", "7/ms"', '"7/ms"', "simulator.gamma_plus: give one rate for each"),
        ("simulated", '"24%"', "24", "simulator.contrast: must be less than or equal to 1"),
        ("simulated", "magnet = {", "coil = {", "positioners.coil: a simulated rig has magnet"),
    ],
)
def test_a_mistake_in_a_shipped_file(tmp_path, name, old, new, message):
    text = (RIG_FILES / f"{name}.toml").read_text(encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load(tmp_path, text.replace(old, new))


def test_other_refusals(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: cannot read it"):
        load_rig(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="real rig, so gamma_plus cannot be chosen"):
        load_rig(FIXTURES / "rig_v1.toml", gamma_plus="1/ms")
    with pytest.raises(InputError, match=r"^gamma_plus: .*must be positive"):
        simulated_rig(gamma_plus="-3/ms")
    with pytest.raises(InputError, match=r"positioners\.z: wrong args"):
        _ = load(tmp_path, REAL.replace("init_pos", "start")).positioners


@given(
    text=st.sampled_from([REAL, SIMULATED]),
    place=st.integers(0, 200),
    value=st.sampled_from(
        ["-1", "0", "1e999", "nan", '""', '"1e30s"', "[]", "{}", "true", '"a.b"']
    ),
)
def test_any_wrong_value_opens_or_is_refused_clearly(tmp_path_factory, text, place, value):
    lines = text.splitlines()
    keyed = [i for i, line in enumerate(lines) if " = " in line and not line.startswith("#")]
    index = keyed[place % len(keyed)]
    lines[index] = f"{lines[index].split(' = ')[0]} = {value}"
    try:
        rig = load(tmp_path_factory.mktemp("rig"), "\n".join(lines))
    except InputError as error:
        assert "rig file" in str(error)
    else:
        assert 0 < rig.agent_settings()["shot_overhead"] < 1


def test_a_driver_of_the_lab_beside_the_rig_file(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "lab_source", None)
    del sys.modules["lab_source"]
    (tmp_path / "lab_source.py").write_text(
        """
from relax_bluesky.devices import Source

class Mine(Source):
    class Options(Source.Options):
        address: str
        channel: str
    def open(self): return "mine"
    def off(self): self.tone = None
    def _emit(self, frequency, power): self.tone = frequency, power
""",
        encoding="utf-8",
    )
    rig = load(tmp_path, REAL.replace('"windfreak"', '"lab_source.Mine"'))
    assert rig.connect("sources.b") == {"sources.b": "mine"}
    rig.sources["b"].emit(2e9, -1.0)
    assert rig.sources["b"].tone == (2e9, -1.0)
    rig.close()
    assert rig.sources["b"].tone is None
    assert str(tmp_path) not in sys.path


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "table",
    [
        "[transitions.plus] # \u20ac\npi_time  =  {}  # \u00b5s\n[a]\n[transitions.minus]\nb = 1",
        "[transitions]\nplus = {{ source = 'a', pi_time = {} }}  # pi_time = '1ns'\n",
        "transitions.plus.pi_time = {}\nname = 'a'\ntransitions.plus.source = 'a'\n",
    ],
)
def test_an_update_changes_one_value_and_no_other_byte(tmp_path, table, encoding, line_end):
    def saved(value):
        mark = "\ufeff" if encoding == "utf-16-be" else ""
        return (mark + table.format(value).replace("\n", line_end)).encode(encoding)

    path = tmp_path / "rig.toml"
    path.write_bytes(saved('"80ns"'))
    update_rig_file(path, "pi_time", {"plus": 91.26e-9})
    assert path.read_bytes() == saved('"91.3ns"')
    with pytest.raises(InputError, match=r"cannot find \[transitions\.other\]"):
        update_rig_file(path, "pi_time", {"plus": 50e-9, "other": 50e-9})
    assert path.read_bytes() == saved('"91.3ns"')
