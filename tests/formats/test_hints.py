"""Every option that a message offers is tried, as a user would paste it."""

import re
import shlex

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relax_bluesky import InputError
from relax_bluesky.analysis import analyze, read_curve
from relax_bluesky.formats import check_means, surveyed
from tests.analysis.imaging import DELAYS
from tests.formats import test_stack_files as stacks
from tests.formats.test_formats import REFERENCE, RUNS, SIGNAL, US, as_json, npy, npz, table, text

OPTION = re.compile(r"(?:as in|give|with|or) ((?:--[a-z]+ (?:'[^']*'|[^\s;]+) ?)+)")


def offered(message):
    """The options of each hint in a message, as keywords."""
    hints = [shlex.split(found) for found in OPTION.findall(message)]
    return [{k[2:]: v for k, v in zip(words[::2], words[1::2], strict=True)} for words in hints]


def followed(read, options):
    """The result once the first hint of each refusal has been added to the `options`."""
    for _ in range(3):
        try:
            return read(**options)
        except InputError as error:
            hint = offered(str(error))[0]
            assert not hint.items() <= options.items(), error
            options = options | hint
    pytest.fail(f"the hints lead nowhere: {options}")


def columns(*names, values=(US, SIGNAL, REFERENCE)):
    return text(table(*values[: len(names)], names=list(names)))


THREE = npz(tau_us=US, a=SIGNAL, b=REFERENCE, c=US**2)
CURVES = {
    "no unit, large numbers": (columns("tau", "pl"), {}),
    "no unit, small numbers": (npz(tau=US / 1e6, pl=SIGNAL), {}),
    "a thousands separator": (
        text(
            [["t (us)", "pl"], *zip(US.astype(int), map("{:,.0f}".format, SIGNAL), strict=True)],
            "\t",
        ),
        {},
    ),
    "three traces": (THREE, {}),
    "an unknown name": (THREE, {"columns": "signal=z"}),
    "an unknown part": (THREE, {"columns": "signal=a[3,4]"}),
    "too few roles": (THREE, {"columns": "delay,signal"}),
    "one name twice": (columns("t (us)", "y", "y"), {}),
    "one name twice, and given": (columns("t (us)", "y", "y"), {"columns": "signal=y"}),
    "awkward names": (columns("t (us)", "pl; [a b]", "pl; [a b]"), {}),
    "two axes": (npz(tau_us=US, wait_us=US + 1, pl=SIGNAL), {}),
    "two curves side by side": (columns("t (us)", "a", "t (us)", "b", values=[US, SIGNAL] * 2), {}),
    "two axes, the signal given": (
        npz(tau_us=US, wait_us=US + 1, other=REFERENCE, pl=SIGNAL),
        {"columns": "signal=pl"},
    ),
    "an axis for each run": (npz(tau_us=np.tile(US, (4, 1)), a=SIGNAL, b=RUNS), {}),
    "a table for an axis": (npz(tau_us=US, pl=SIGNAL, b=RUNS), {"columns": "delay=b,signal=pl"}),
    "another length": (npz(tau_us=US, pl=SIGNAL, b=US[:5]), {"columns": "delay=b,signal=pl"}),
    "two rows": (npz(tau_us=US, data=[SIGNAL, REFERENCE]), {}),
    "two columns": (npz(tau_us=US, data=np.c_[SIGNAL, REFERENCE]), {}),
    "no names": (npy(np.c_[US, SIGNAL, REFERENCE]), {}),
    "an axis called sweep": (npz(sweep=US, pl=SIGNAL), {}),
    "a range in the file": (as_json({"tau_range_us": [0, 550], "a": SIGNAL, "b": RUNS}), {}),
}


@pytest.mark.parametrize("name", CURVES)
def test_a_hint_leads_to_the_curve(tmp_path, name):
    content, options = CURVES[name]
    (path := tmp_path / "scan").write_bytes(content)
    with pytest.raises(InputError):
        read_curve(path, **options)
    curve = followed(lambda **options: read_curve(path, **options), options)
    assert curve.x == pytest.approx(1e-6 * US)
    assert curve.traces[0].tolist() == SIGNAL.tolist()


@pytest.mark.parametrize(
    ("kind", "unit", "last"), [("time", "ms", 5e-4), ("frequency", "Hz", 2.9e9)]
)
@pytest.mark.parametrize(
    "content",
    [npy(SIGNAL), as_json({"x_range": [0, 5], "steps": 40, "pl": SIGNAL})],
    ids=["no axis", "a range of another length"],
)
def test_a_hint_asks_for_the_users_own_range(tmp_path, content, kind, unit, last):
    (path := tmp_path / "scan").write_bytes(content)
    with pytest.raises(InputError, match="your own range"):
        read_curve(path, kind)
    curve = followed(lambda **options: read_curve(path, kind, **options), {"unit": unit})
    assert (curve.x[-1], curve.traces.tolist()) == (pytest.approx(last), [SIGNAL.tolist()])


@pytest.mark.parametrize("hertz", [1e6, 1e9])
def test_the_unit_that_is_offered_suits_the_frequencies(tmp_path, hertz):
    (path := tmp_path / "scan").write_bytes(npz(f=(2.8e9 + 1e5 * US) / hertz, pl=SIGNAL))
    curve = followed(lambda **options: read_curve(path, "frequency", **options), {})
    assert curve.x == pytest.approx(2.8e9 + 1e5 * US)


NAMES = st.sampled_from(["tau", "time_us", "x", "pl", "ref", "err", "index", "run1", "a,b", "A[0]"])
ARRAYS = st.sampled_from([US, US + 1, SIGNAL, RUNS, RUNS[:2], RUNS.T, US[:5], np.tile(US, 3)])


@settings(max_examples=60)
@given(st.dictionaries(NAMES, ARRAYS, min_size=1, max_size=5))
def test_any_roles_that_are_offered_work(tmp_path_factory, arrays):
    (path := tmp_path_factory.getbasetemp() / "roles.json").write_bytes(as_json(arrays))
    try:
        read_curve(path, unit="us")
    except InputError as error:
        for hint in offered(str(error)):
            assert len(read_curve(path, unit="us", **hint).x) in (4, 5, 12, 36)


def checked(path, **options):
    """The stack as `analyze` has it before its fit."""
    stack, means = surveyed(stacks.opened(path, **options), None, map)
    if "axes" not in options:
        check_means(stack, means)
    return stack


ONE, TWO = [stacks.SIGNAL], [stacks.SIGNAL, stacks.REFERENCE]
LISTED, THRICE = stacks.LISTED, np.vstack(ONE * 3)
SQUARE = np.array(TWO)[..., :24]
#: The arrays, the user's options, and the traces that one of the hints must give.
STACKS = {
    "two stacks": ({"on": TWO[0], "off": TWO[1]}, LISTED, TWO),
    "an unknown name": ({"a": ONE[0]}, LISTED | {"columns": "signal=b"}, ONE),
    "a smaller reference": ({"a": ONE[0], "ref": ONE[0][:, 1:]}, LISTED, ONE),
    "two references": (
        {"a": stacks.PAIRED, "ref": stacks.PAIRED},
        LISTED | {"axes": "delay,signal/reference,y,x"},
        TWO,
    ),
    "two lists of delays": ({"a": ONE[0], "tau_us": 1e6 * DELAYS, "wait_us": US[:10]}, {}, ONE),
    "delays without a unit": ({"a": ONE[0], "tau": DELAYS}, {}, ONE),
    "two axes of one length": ({"a": ONE[0][:, :, :10]}, LISTED, [ONE[0][:, :, :10]]),
    "an axis of two": ({"a": stacks.PAIRED}, LISTED, TWO),
    "in turn": ({"a": stacks.INTERLEAVED}, LISTED, TWO),
    "in halves": ({"a": np.vstack(TWO)}, LISTED, TWO),
    "in turn, three times": ({"a": np.vstack([stacks.INTERLEAVED] * 3)}, LISTED, TWO),
    "three sweeps": ({"a": THRICE}, LISTED, ONE),
    "each frame three times": ({"a": ONE[0].repeat(3, axis=0)}, LISTED, ONE),
    "each delay twice": ({"a": stacks.INTERLEAVED}, {"delays": DELAYS.repeat(2)}, TWO),
    "in turn, and a range": ({"a": stacks.INTERLEAVED[..., :24]}, {"delays": "0:6ms"}, SQUARE),
    "three sweeps, and a range": ({"a": THRICE[..., :24]}, {"delays": "1us:6ms:log"}, SQUARE[:1]),
    "unlike repeats": ({"a": np.array([*ONE, ONE[0][::-1], *ONE])}, LISTED, None),
    "an open number of delays": (
        {"a": np.vstack(ONE * 2)},
        {"delays": "1us:6ms:log", "axes": "repeat,delay,y,x"},
        None,
    ),
}


@pytest.mark.parametrize("name", STACKS)
def test_every_hint_reads_a_stack_and_one_reads_it_rightly(tmp_path, name):
    arrays, options, traces = STACKS[name]
    np.savez(path := tmp_path / "stack.npz", **arrays)
    with pytest.raises(InputError) as refusal:
        checked(path, **options)
    found = [checked(path, **options | hint) for hint in offered(str(refusal.value))]
    frames = [[each for each in stack.read(slice(None)) if each is not None] for stack in found]
    assert any(traces is None or np.array_equal(each, traces) for each in frames)
    if name == "three sweeps, and a range":
        assert found[0].delays == pytest.approx(np.geomspace(1e-6, 6e-3, 10))


def test_each_way_to_give_the_delays_that_is_offered_works(tmp_path):
    np.save(path := tmp_path / "stack.npy", stacks.SIGNAL[:3])
    with pytest.raises(InputError, match="not their delays") as refusal:
        checked(path)
    examples = re.findall(r"\d\w+[:,][\w:,]+\w", str(refusal.value))
    assert [len(checked(path, delays=each).delays) for each in examples] == [3, 3, 3]


def test_the_level_of_saturation_that_is_offered_works():
    frames = np.minimum(stacks.SIGNAL, top := int(np.quantile(stacks.SIGNAL, 0.99)))
    (warning,) = (w for w in analyze(frames, **LISTED).estimate.warnings if w.code == "pile-up")
    (hint,) = offered(warning)
    assert (
        analyze(frames, **LISTED, saturation=float(hint["saturation"])).settings["saturation"]
        == top
    )
