"""The samples that the simulator knows by name. Their values are typical, not measured."""

from typing import NamedTuple


class Sample(NamedTuple):
    """A line of `description`, and the `keys` of a [simulator] table that the name stands for."""

    description: str
    keys: dict[str, str | float]


_SINGLE_NV: dict[str, str | float] = {
    "excitation": "20/us",
    "nv0_fraction": "25%",
    "eta_plus": "1%",
    "eta_minus": "1%",
}

SAMPLES = {
    "ideal": Sample("the paper's NV: three populations, reset by each laser pulse", {}),
    "bulk": Sample(
        "a single NV deep in ordinary diamond: 14N, T2* of 3 us",
        {**_SINGLE_NV, "isotope": "14N", "t2_star": "3us"},
    ),
    "purified": Sample(
        "a single NV in diamond without 13C: 15N, T2* of 50 us",
        {**_SINGLE_NV, "isotope": "15N", "t2_star": "50us"},
    ),
    "shallow": Sample(
        "an implanted NV near the surface, which ionises in the dark: 15N, T2* of 1.5 us",
        {**_SINGLE_NV, "isotope": "15N", "t2_star": "1.5us", "dark_ionisation": "500/s"},
    ),
    "nanodiamonds": Sample(
        "a bright ensemble in weak light, which recharges in the dark: 14N, T2* of 200 ns",
        {
            "excitation": "2/us",
            "isotope": "14N",
            "t2_star": "200ns",
            "eta_plus": "30%",
            "eta_minus": "30%",
            "nv0_fraction": "40%",
            "charge_time": "100us",
            "dark_recharge": "2000/s",
            "f0": 0.5,
            "detector_dead_time": "22ns",
        },
    ),
}
