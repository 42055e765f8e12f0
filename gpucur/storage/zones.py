"""A time zone as JSON."""

import contextlib
import datetime
import re
from typing import Any


def encode(index: Any) -> Any:
    """The zone of these times, as a name or a fixed offset; None if neither gives them back."""
    import pandas as pd

    zone, options = index.tz, list[Any]()
    fixed = not hasattr(zone, "key") and zone is not datetime.UTC
    if fixed and (offset := zone.utcoffset(None)) is not None:
        options.append({"seconds": offset.total_seconds(), "name": zone.tzname(None)})
    for option in (*options, str(zone)):
        if index.tz_convert(decode(option, pd)).tz_localize(None).equals(index.tz_localize(None)):
            return option
    return None


def decode(zone: Any, pd: Any) -> Any:
    """Version 1 held `str` of any zone. One that this machine cannot look up becomes UTC."""
    if isinstance(zone, dict):
        unnamed = datetime.timezone(datetime.timedelta(seconds=zone["seconds"]))
        if zone["name"] in (None, unnamed.tzname(None)):
            return unnamed
        return datetime.timezone(unnamed.utcoffset(None), zone["name"])
    if found := re.fullmatch(r"tzoffset\(.*, (-?[\d.]+)\)|pytz.FixedOffset\((-?\d+)\)", zone):
        return decode({"seconds": float(found[1] or 60 * int(found[2])), "name": None}, pd)
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(\w[\w/+-]*)'\)", zone):
        zone = f"dateutil/{found[1]}"
    elif zone.startswith(("dateutil/", "tzlocal")):
        return datetime.UTC
    with contextlib.suppress(LookupError, ValueError, OSError):
        return pd.Timestamp(0, tz=zone).tz or datetime.UTC
    return datetime.UTC
