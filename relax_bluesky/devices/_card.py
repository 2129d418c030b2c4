"""What a rig shows of itself at a prompt. Nothing here asks an instrument."""

from collections.abc import Mapping
from typing import Any

from ..display import Card, Fields, Table
from ..quantities import format_time

_TIMES = ("laser", "gate", "laser_lag")


def rig_card(record: Mapping[str, Any]) -> Card:
    """From the rig's `record`: its file, with the timing and the tuning as they are now."""
    name = record["name"]
    fields = [("rig", f"{name}, on a simulated NV" if record.get("simulator") else name)]
    fields += [(part, record[part]["driver"]) for part in ("pulser", "counter")]
    times = (f"{key} {format_time(record['timing'][key])}" for key in _TIMES)
    fields.append(("timing", ", ".join(times)))
    if positioners := record["positioners"]:
        units = {key: table["unit"] and f" ({table['unit']})" for key, table in positioners.items()}
        fields.append(("positioners", ", ".join(key + unit for key, unit in units.items())))
    transitions = [
        [
            name,
            f"{table['frequency'] / 1e9:.5f} GHz",
            f"{table['power']:g} dBm",
            format_time(table["pi_time"]),
            f"{table['source']} ({record['sources'][table['source']]['driver']})",
        ]
        for name, table in record["transitions"].items()
    ]
    tuning = Table(["transition", "frequency", "power", "pi time", "source"], transitions)
    return Card([], [Fields(fields), tuning if transitions else "no microwaves: all-optical"])
