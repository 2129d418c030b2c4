"""T1 in each pixel of a camera: the agent that chooses the delays, and the fit of a stack."""

from ._agent import MapAgent
from ._estimate import FLAGS, MapEstimate, Region, summary_card
from ._region import mask_of
from ._stack import Stack, StackFit

__all__ = [
    "FLAGS",
    "MapAgent",
    "MapEstimate",
    "Region",
    "Stack",
    "StackFit",
    "mask_of",
    "summary_card",
]
