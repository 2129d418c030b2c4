"""Stacks of images as labs save them. Each must give back the very frames that were put in."""

import io
import json
import pickle

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from relax_bluesky import InputError
from relax_bluesky.analysis import analyze, analyze_files, export
from relax_bluesky.formats import read_file, stack_from
from relax_bluesky.formats.readers import _stored
from relax_bluesky.formats.stacks import _stack
from relax_bluesky.options import FileOptions, StackOptions
from tests.analysis.imaging import DELAYS, US, frames

SIGNAL, REFERENCE = frames(), frames(0, seed=1)
PAIRED = np.stack([SIGNAL, REFERENCE], axis=1)
INTERLEAVED = PAIRED.reshape(-1, *SIGNAL.shape[1:])
LISTED = {"delays": DELAYS}


def npy(array):
    return lambda file: np.save(file, array)


def npz(save=np.savez, **arrays):
    return lambda file: save(file, **arrays)


def hdf5(arrays, attributes=None, **storage):
    def write(file):
        with h5py.File(file, "w") as opened:
            for name, array in arrays.items():
                opened.create_dataset(name, data=array, **(storage if array.ndim > 1 else {}))
            for path, value in (attributes or {}).items():
                node, _, name = path.partition("@")
                opened[node or "/"].attrs[name] = value

    return write


def tiff(array, **how):
    return lambda file: tifffile.imwrite(file, array, **how)


def page_by_page(**how):
    def write(file):
        with tifffile.TiffWriter(file) as writer:
            for frame in SIGNAL:
                writer.write(frame, **how)

    return write


def lzw(file):
    first, *rest = map(Image.fromarray, SIGNAL)
    first.save(file, "TIFF", compression="tiff_lzw", save_all=True, append_images=rest)


def netcdf(file):
    array = xarray.DataArray(SIGNAL.T, dims=("x", "y", "tau"), name="pl")
    array = array.assign_coords(x=np.arange(32.0), tau=("tau", US, {"units": "us"}))
    file.write(array.to_netcdf(engine="h5netcdf"))


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.setattr(_stored, "_PIECE_BYTES", 4000)  # as if the stacks were large

    def saved(write, name="stack.dat"):
        with (tmp_path / name).open("w+b") as file:
            write(file)
        return tmp_path / name

    return saved


def opened(path, reference="auto", **given):
    options, settings = FileOptions.among(given), StackOptions.among(given)
    stack = stack_from(read_file(path), FileOptions(**options), StackOptions(**settings), reference)
    return pickle.loads(pickle.dumps(stack))


def assert_holds(stack, *traces, delays=DELAYS):
    assert stack.delays == pytest.approx(delays)
    for rows in (slice(0, 24), slice(5, 7)):
        read = [each for each in stack.read(rows) if each is not None]
        np.testing.assert_array_equal(read, np.array(traces, dtype=np.float32)[:, :, rows])


LAST = np.moveaxis(SIGNAL, 0, -1)
SIGNALS = {
    "npy": (npy(SIGNAL), LISTED),
    "npy, delay last": (npy(LAST), LISTED),
    "npy, Fortran, big-endian": (npy(np.asfortranarray(SIGNAL.astype(">f8"))), LISTED),
    "npy, axes of length 1": (npy(SIGNAL[None, :, None]), {"delays": US, "unit": "us"}),
    "npy, turned": (npy(SIGNAL.T), LISTED | {"axes": "x,y,delay"}),
    "npz": (npz(tau_us=US, pl=SIGNAL, x=np.arange(32), exposure_ms=np.arange(10)), {}),
    "npz, with errors": (npz(pl=SIGNAL, pl_std=REFERENCE), LISTED),
    "npz, unnamed": (npz(arr_0=SIGNAL, arr_1=US), {"unit": "us"}),
    "npz, compressed": (npz(np.savez_compressed, delays=US, delay_unit="us", a=LAST), {}),
    "npz, compressed, Fortran": (npz(np.savez_compressed, a=np.asfortranarray(LAST)), LISTED),
    "npz, by name": (
        npz(a=SIGNAL, b=REFERENCE, c=US),
        {"columns": "signal=a,delay=c", "unit": "us"},
    ),
    "npz, an array a frame": (npz(**{f"img{n + 1}": a for n, a in enumerate(SIGNAL)}), LISTED),
    "hdf5": (hdf5({"a/frames": SIGNAL, "a/t": US}, {"a/t@units": "us"}), {}),
    "hdf5, attributes": (hdf5({"pl": SIGNAL}, {"pl@delays": US, "pl@delay_unit": "us"}), {}),
    "hdf5, a chunk a frame": (hdf5({"a": LAST}, chunks=(24, 32, 1), compression=1), LISTED),
    "hdf5, odd chunks": (hdf5({"a": SIGNAL}, chunks=(3, 20, 7), compression=1), LISTED),
    "netCDF": (netcdf, {}),
    "MATLAB": (lambda file: scipy.io.savemat(file, {"s": {"I": LAST, "tau_us": US}}), {}),
    "MATLAB 7.3": (hdf5({"I": LAST.T}, {"I@MATLAB_class": b"uint16"}, compression=1), LISTED),
    "tiff": (tiff(SIGNAL, metadata=None), LISTED),
    "tiff, delay last": (tiff(LAST, metadata={"delays_us": US.tolist()}), {}),
    "tiff, big": (tiff(SIGNAL, bigtiff=True, byteorder=">"), LISTED),
    "tiff, deflated tiles": (tiff(SIGNAL, compression="zlib", tile=(16, 16)), LISTED),
    "tiff, LZW": (lzw, LISTED),
    "tiff, page by page": (page_by_page(), LISTED),
    "tiff, pages with notes": (page_by_page(metadata=None, description="a frame"), LISTED),
    "tiff, OME": (tiff(SIGNAL, ome=True), LISTED),
    "ImageJ": (tiff(SIGNAL, imagej=True, metadata={"Labels": [f"t1_{t:g}us" for t in US]}), {}),
    "ImageJ, one directory": (tiff(SIGNAL, imagej=True, truncate=True), LISTED),
}
PAIRS = {
    "named": (npz(ref_frames=REFERENCE, frames=SIGNAL), {}),
    "by name": (npz(on=SIGNAL, off=REFERENCE), {"columns": "signal=on,reference=off"}),
    "an axis": (npy(PAIRED), {"reference": "divide"}),
    "reference first": (npy(PAIRED[:, ::-1]), {"axes": "delay,reference/signal,y,x"}),
    "interleaved": (tiff(INTERLEAVED), {"axes": "delay,signal/reference,y,x"}),
    "interleaved, last": (
        npy(INTERLEAVED.transpose(1, 2, 0)),
        {"axes": "y,x,delay,signal/reference"},
    ),
    "in blocks": (npy(np.vstack([SIGNAL, REFERENCE])), {"axes": "signal/reference,delay,y,x"}),
    "a delay for each frame": (
        npy(INTERLEAVED),
        {"axes": "delay,signal/reference,y,x", "delays": DELAYS.repeat(2)},
    ),
    "repeated": (npy(np.vstack([INTERLEAVED] * 3)), {"axes": "repeat,delay,signal/reference,y,x"}),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_a_signal(saved, name):
    write, given = SIGNALS[name]
    assert_holds(opened(saved(write), **given), SIGNAL)


@pytest.mark.parametrize("name", PAIRS)
def test_a_signal_and_its_reference(saved, name):
    write, given = PAIRS[name]
    assert_holds(opened(saved(write), **LISTED | given), SIGNAL, REFERENCE)


def test_a_reference_in_a_second_file(saved):
    other = saved(tiff(REFERENCE), "reference.tif")
    assert_holds(opened(saved(npy(SIGNAL)), reference_file=other, **LISTED), SIGNAL, REFERENCE)


def split_ome(folder, names, owners, **how):
    """Frame n goes into the file `names[owners[n]]`. Each file describes the whole set."""
    planes = "".join(
        f'<TiffData FirstT="{n}" IFD="{owners[:n].count(owner)}" PlaneCount="1">'
        f'<UUID FileName="{names[owner]}">urn:uuid:{owner}</UUID></TiffData>'
        for n, owner in enumerate(owners)
    )
    for number, name in enumerate(names):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="urn:ome" UUID="urn:uuid:{number}"><Image ID="0">'
            '<Pixels DimensionOrder="XYCZT" SizeX="32" SizeY="24" SizeC="1" SizeZ="1" SizeT="10">'
            f"{planes}</Pixels></Image></OME>"
        )
        own = SIGNAL[np.equal(owners, number)]
        how |= {"description": xml, "metadata": None, "photometric": "minisblack"}
        tifffile.imwrite(folder / name, own, **how)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("owners", [[0] * 9 + [1], [0, 1] * 5])
def test_a_split_ome_tiff_is_read_whole_from_any_of_its_files(saved, tmp_path, owners, compression):
    split_ome(tmp_path, ["a.tif", "b.tif"], owners, compression=compression)
    for name in ("a.tif", "b.tif"):
        assert_holds(opened(tmp_path / name, **LISTED), SIGNAL)
    with pytest.raises(InputError, match=r"cannot write"):
        export(tmp_path / "a.tif", tmp_path / "b.tif", **LISTED)
    (tmp_path / "b.tif").unlink()
    with pytest.raises(InputError, match=r"lacks frames.*a\.tif, b\.tif"):
        opened(tmp_path / "a.tif", **LISTED)


def test_a_later_file_of_a_set_says_that_there_are_others(saved):
    xml = '<OME><BinaryOnly MetadataFile="first.ome.tif" UUID="urn:uuid:0"/></OME>'
    stack = opened(saved(tiff(SIGNAL, description=xml, metadata=None)), **LISTED)
    assert [(each.code, "first file" in each) for each in stack.warnings] == [("unread", True)]


def test_an_ome_tiff_does_not_lead_out_of_its_folder(tmp_path):
    (tmp_path / "in").mkdir()
    split_ome(tmp_path / "in", ["a.tif", "../b.tif"], [0, 1] * 5)
    with pytest.raises(InputError, match="outside its folder"):
        opened(tmp_path / "in" / "a.tif", **LISTED)


@pytest.mark.parametrize(
    ("name", "given"),
    [
        (lambda n: f"img{n + 5}_50ms.tif", LISTED),  # 10 comes after 9; an exposure is no delay
        (lambda n: f"t1_{US[n]:g}us.TIFF" if US[n] < 1000 else f"t1_{US[n] / 1e3:g}ms.tif", {}),
    ],
)
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_folder_with_a_tiff_for_each_delay(saved, tmp_path, name, given, compression):
    for n, pair in enumerate(PAIRED):
        for start, frame in zip(("sig_", "ref_"), pair, strict=True):
            tifffile.imwrite(tmp_path / (start + name(n)), frame, compression=compression)
    tifffile.imwrite(tmp_path / "overview.tif", SIGNAL[0])
    stack = opened(tmp_path, **given)
    assert_holds(stack, SIGNAL, REFERENCE)
    assert stack.warnings == ("not read: 'overview.tif' is in no numbered series",)
    tifffile.imwrite(tmp_path / f"sig_{name(3)}", SIGNAL[0, 1:])
    with pytest.raises(InputError, match="differ in their size"):
        opened(tmp_path, **given)


def test_a_folder_of_stacks_stays_a_table(tmp_path):
    for n in range(3):
        tifffile.imwrite(tmp_path / f"stack{n}.tif", SIGNAL[:, :8, :8])
    assert len(analyze_files(tmp_path, **LISTED).results) == 3


@pytest.mark.slow
@settings(max_examples=15, deadline=None)
@given(st.permutations(range(4)), st.sampled_from("CF"), st.sampled_from([50, 3000, 10**5]))
def test_any_order_of_axes_in_any_size_of_piece(tmp_path_factory, order, layout, size):
    repeats = np.array([SIGNAL - 1, SIGNAL, SIGNAL + 1]).transpose(order)
    path = tmp_path_factory.getbasetemp() / "any.npy"
    np.save(path, np.array(repeats, order=layout))
    axes = [("repeat", "delay", "y", "x")[n] for n in order]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_stored, "_PIECE_BYTES", 20 * size)
        patch.setattr(_stored, "is_scattered", lambda shape, axis: axis > 2)
        patch.setattr(_stack, "_BAND_BYTES", 20 * size)
        assert_holds(opened(path, axes=axes, **LISTED), SIGNAL)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("0us:900us", np.arange(10) * 1e-4),
        ("0:900us:10", np.arange(10) * 1e-4),
        ("1ns:1s:log", 10.0 ** np.arange(-9, 1)),
        (",".join(f"{t:g}us" for t in US[::-1]), DELAYS[::-1]),
        (b"# delay (us)\n" + "\n".join(map(str, US)).encode(), DELAYS),
        ("\r\n".join(f"{t:g} us" for t in US).encode(), DELAYS),
        ("\n".join(["frame,tau_us", *(f"{n},{t}" for n, t in enumerate(US))]).encode(), DELAYS),
        (json.dumps({"delays": US.tolist(), "unit": "us"}).encode(), DELAYS),
    ],
)
def test_delays(saved, given, expected):
    if isinstance(given, bytes):
        given = str(saved(lambda file: file.write(given), "delays.txt"))
    assert_holds(opened(saved(npy(SIGNAL)), delays=given), SIGNAL, delays=expected)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


def cut(write):
    def cut_short(file):
        write(whole := io.BytesIO())
        file.write(whole.getvalue()[:-3000])

    return cut_short


@pytest.mark.parametrize(
    ("write", "given", "message"),
    [
        (npy(SIGNAL), {}, "not their delays.*--delays"),
        (npz(a=SIGNAL, delay=US), {}, "no unit.*--unit"),
        (npz(a=SIGNAL, delay=np.array([Trap()])), {}, "pickled"),
        (npz(a=SIGNAL, tau_us=US, wait_us=US + 1), {}, "'tau_us' or 'wait_us'"),
        (npz(on=SIGNAL, off=SIGNAL), LISTED, "signal=on,reference=off"),
        (npz(a=SIGNAL, ref=SIGNAL[:, 1:]), LISTED, "has the shape"),
        (npy(SIGNAL), {"delays": DELAYS[1:]}, "no axis for its 9 delays"),
        (npy(SIGNAL), {"delays": [-1, *DELAYS[1:]]}, "negative"),
        (npy(SIGNAL), {"delays": "1,2,3"}, "has no unit"),
        (npy(SIGNAL), {"delays": "nowhere.txt"}, "neither a file nor"),
        (npy(SIGNAL), LISTED | {"axes": "delay,y"}, "each of delay, y and x"),
        (npy(SIGNAL), LISTED | {"axes": "y,x,delay"}, "32 delays, but there are 10"),
        (npy(SIGNAL), LISTED | {"reference": "divide"}, "no reference frames"),
        (npy(SIGNAL), LISTED | {"region": "0:99,0:5"}, "outside"),
        (npy(SIGNAL), LISTED | {"model": "two-rate"}, "--model two-rate does not apply"),
        (npy(SIGNAL[:, :, :10]), LISTED, "delay,y,x or y,x,delay; say which"),
        (npy(PAIRED), LISTED, "--axes delay,signal/reference,y,x"),
        (npy(INTERLEAVED), LISTED, "alternate, give --axes delay,signal/reference,y,x"),
        (npy(INTERLEAVED), {"delays": DELAYS.repeat(2)}, "two frames at each delay"),
        (tiff(INTERLEAVED, metadata=None), {"delays": "10us:6ms:log"}, "bright and dark in turn"),
        (npy(np.array([SIGNAL, REFERENCE, SIGNAL[::-1]])), LISTED, "may not be repeats"),
        (tiff(np.vstack([SIGNAL] * 3), imagej=True), {"delays": "0:6ms"}, "--delays 0s:0.006s:10 "),
        (npz(a=SIGNAL, tau_us=US), {"columns": "signal=b"}, "needs a signal.*'a' .10 x"),
        (npy(SIGNAL), {"delays": []}, "0 delays are too few"),
        (npy(0 * SIGNAL), LISTED, "only zeros"),
        (tiff(SIGNAL[0]), LISTED, "a single image"),
        (cut(npy(SIGNAL)), LISTED, "cut short"),
        (cut(page_by_page()), LISTED, "cut short"),
        (cut(tiff(SIGNAL, imagej=True)), LISTED, "cut short"),
    ],
)
def test_what_is_open_or_wrong_is_named(saved, write, given, message):
    with pytest.raises(InputError, match=message):
        analyze(saved(write), **given)


def test_runs_along_further_axes_stay_a_curve(saved):
    runs = np.random.default_rng(0).poisson(1e4 + 3e3 * np.exp(-DELAYS / 1e-3), (20, 30, 10))
    for arrays, label in (
        ({"pl": runs[:3, :12]}, "pl (36 runs)"),
        ({"pl": np.vstack([runs, runs])[:, :4]}, "pl (160 runs)"),
        ({"frames": runs[0]}, "frames (30 runs)"),
        ({f"pl_run_{n}": runs[n] for n in range(5)}, "pl (150 runs)"),
        ({"sweeps": runs}, "sweeps (600 runs)"),
        ({"pl": runs[0, 0], "confocal": np.ones((20, 30, 30))}, "pl"),
    ):
        assert analyze(saved(npz(tau_us=US, **arrays))).curve.label == label
    assert analyze(saved(npz(tau_us=US, a=runs)), columns="signal=a[:]").curve
    numbered = npz(**{f"run{n}": runs[n] for n in range(5)})
    assert analyze(saved(numbered), columns="delay=0us:6ms").curve


def test_a_stack_stays_in_its_file_and_a_change_is_noticed(saved):
    path = saved(npy(SIGNAL))
    stack = opened(path, **LISTED)
    assert len(pickle.dumps(stack)) < SIGNAL.nbytes / 10
    saved(npy(PAIRED))
    with pytest.raises(InputError, match="has changed"):
        stack.read(slice(0, 1))
