"""The samples that the simulator knows by name. Their values are typical, not measured."""

from typing import Any, NamedTuple


class Sample(NamedTuple):
    """A line of `description`, and the `keys` of a [simulator] table that the name stands for."""

    description: str
    keys: dict[str, Any]


_SINGLE_NV = {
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
        "a bright ensemble in weak light, which decays as two exponentials and recharges",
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
            "spread": {"rates": (1, 10), "shares": ("60%", "40%")},
        },
    ),
    "dense": Sample(
        "a dense layer with four orientations: T1 of 333 us, with a stretch of 0.7",
        {"gamma_plus": "1/ms", "f0": 5, "orientations": 4, "spread": {"stretch": 0.7}},
    ),
    "hbn": Sample(
        "an ensemble that relaxes like boron vacancies in hBN: T1 of 15 us, with a stretch of 0.8",
        {"gamma_plus": "22.2/ms", "gamma_minus": "22.2/ms", "f0": 5, "spread": {"stretch": 0.8}},
    ),
}
