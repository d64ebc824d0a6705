"""The options that every command which reads sensor files shares."""

import argparse
from typing import Any

from hiar.errors import HiarError

_SETTINGS = {
    "unit": "unit of the values, such as g, mg, m/s2, deg/s or '1/256 g'",
    "kind": "accelerometer, gyroscope, magnetometer or other",
    "rate_hz": "sampling rate, for a file with no clock",
    "gravity": "whether an accelerometer includes gravity: true or false",
    "time_column": "the column that holds the clock, or none",
    "time_unit": "unit of a numeric clock: s, ms, us or ns",
    "time_format": "spelling of dates, such as '%%d/%%m/%%Y %%H:%%M:%%S.%%f'",
    "date_order": "order of an ambiguous date: dmy, mdy or ymd",
    "timezone": "zone of dates that name none, and of the clock times in results, such as Europe/Berlin",
    "restarts": "what to do where the clock starts again: join or sort",
    "bursts": "what to do with time stamps that arrive in bursts: spread or keep",
    "columns": "names of the columns of a file with no header, such as time_ms,x,y,z",
    "decimal": "the decimal mark: . or ,",
    "encoding": "text encoding, such as cp1251",
    "offset_s": "seconds to add to a file's times, as SENSOR=VALUE",
    "device": "name shared by sensors that turn together",
    "level": "level of labels that state none: atomic or composite",
    "ignore": "leave a sensor, a file or a column out, as NAME=true",
    "zero_level": "the count at which a sensor measures nothing, such as 2048",
    "subject_column": "the column that names the subject, or none",
    "session_column": "columns whose change begins a recording, such as day,trial; or none",
    "label_column": "the columns that hold labels, or none",
    "sensor_column": "the columns that say which sensor or axis a row is of, or none",
    "missing": "texts that mean an empty cell in a column of labels or names, such as NA",
    "inputs": "columns that are measurements, though they look like labels or counters",
    "select": "the sheets, variables or datasets of a file to read, such as Sheet1,Sheet2",
    "parts": "what the names of a file's sheets or groups mean, such as '{subject}_{label}'; or none",
    "clips": "whether each row of a table, or each slice of an array, is a whole clip: true or false",
    "sign": "the sign of acceleration in a Sensor Logger file that has no Metadata.csv: ios or android",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `--sensor NAME=FILE`, and the settings that settle an ambiguous file."""
    group = parser.add_argument_group(
        "reading files", "A setting is VALUE for every file, or SENSOR=VALUE for one, and may be repeated."
    )
    group.add_argument(
        "--sensor",
        action="append",
        default=[],
        metavar="NAME=FILE",
        help="call the sensor in FILE by NAME; FILE may also be a sensor's name as `hiar inspect` lists it",
    )
    group.add_argument(
        "--tiers",
        action="append",
        default=[],
        metavar="TIER=LEVEL",
        help="level of a label tier or column: atomic, composite or ignore",
    )
    group.add_argument(
        "--paths",
        action="append",
        metavar="PATTERN",
        help="what the names of a study's folders and files mean, such as '{label}/{subject}/{trial}.csv'",
    )
    group.add_argument(
        "--label-names",
        "--label_names",
        action="append",
        default=[],
        metavar="CODE=NAME",
        help="names for the codes of labels, such as 1=walk,2=run",
    )
    group.add_argument(
        "--no-activity", "--no_activity", metavar="CODES", help="the labels that mean no activity, such as 0"
    )
    for name, text in _SETTINGS.items():
        flags = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
        group.add_argument(*flags, dest=f"read_{name}", action="append", metavar="VALUE", help=text)


def options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `hiar.read` that the command line gave."""
    out: dict[str, Any] = {}
    for pair in args.sensor:
        name, _, file = pair.partition("=")
        if not name or not file:
            raise HiarError(f"--sensor {pair}: write it as NAME=FILE, such as wrist_acc=Accelerometer.csv.")
        out.setdefault("names", {})[name] = file
    for pair in args.tiers:
        tier, _, level = pair.rpartition("=")
        out.setdefault("tiers", {})[tier or "*"] = level
    for pair in (pair for pairs in args.label_names for pair in pairs.split(",")):
        code, _, name = pair.partition("=")
        out.setdefault("label_names", {})[code.strip()] = name
    out |= {name: value for name in ("paths", "no_activity") if (value := getattr(args, name))}
    for name in _SETTINGS:
        for given in getattr(args, f"read_{name}") or []:
            sensor, _, value = given.rpartition("=")
            (out.setdefault("sensors", {}).setdefault(sensor, {}) if sensor else out)[name] = value
    return out
