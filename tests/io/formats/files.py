"""Generated files in each format's layout. Every one holds the acceleration `ACC`, at 50 Hz."""

import io
import json
import struct
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from tests.io.samples import EPOCH, G, motion, text

T, ACC = motion(300)
GYRO = np.round(ACC[::-1] / 10, 4)
IN_G = ACC / G
NANOSECONDS = EPOCH * 10**9 + np.arange(len(T)) * 20_000_000
START = datetime(2024, 3, 14, 10)


def saved(save):
    """The bytes that `save` writes to a file."""
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def archive(members, compression=zipfile.ZIP_STORED):
    def save(file):
        with zipfile.ZipFile(file, "w", compression) as opened:
            for name, content in members.items():
                opened.writestr(zipfile.ZipInfo(name), content, compression)

    return saved(save)


def with_member(content, name, change):
    with zipfile.ZipFile(io.BytesIO(content)) as opened:
        members = {member: opened.read(member) for member in opened.namelist()}
    return archive(members | {name: change(members[name])}, zipfile.ZIP_DEFLATED)


def workbook(sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    return saved(book.save)


def old_workbook(rows):
    """An .xls file as Excel 2 wrote it: a record for each cell, with no container around them."""

    def record(kind, body):
        return struct.pack("<HH", kind, len(body)) + body

    def cell(row, column, value):
        place = struct.pack("<HH3x", row, column)
        if isinstance(value, str):
            return record(4, place + bytes([len(value)]) + value.encode())
        return record(3, place + struct.pack("<d", value))

    cells = b"".join(cell(i, j, value) for i, row in enumerate(rows) for j, value in enumerate(row))
    return (
        record(9, struct.pack("<HH", 2, 0x10))
        + record(0x42, struct.pack("<H", 1252))
        + cells
        + record(10, b"")
    )


def hdf5(fill, **options):
    h5py = pytest.importorskip("h5py")

    def save(file):
        with h5py.File(file, "w", **options) as opened:
            fill(opened)

    return saved(save)


def matlab(variables, **options):
    return saved(lambda file: savemat(file, variables, **options))


def matlab_7_3():
    def fill(file):
        for name, value in {"acc": ACC.T, "Fs": [[50.0]]}.items():
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("title", data=np.full((40, 1), 65, "u2")).attrs["MATLAB_class"] = np.bytes_(
            "char"
        )
        file["#refs#/a"] = np.zeros(300)

    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + hdf5(fill, userblock_size=512)[128:]


def grouped_hdf5(file):
    file["imu/time"] = NANOSECONDS // 1000
    file.create_dataset("imu/wrist/Accelerometer", data=IN_G, compression="gzip").attrs["Units"] = "g"


def pandas_hdf5(file):
    frame = file.create_group("df")
    frame.attrs["pandas_type"] = np.bytes_("frame")
    frame["axis0"] = frame["block0_items"] = np.array([b"acc_x", b"acc_y", b"acc_z"])
    frame["block0_values"] = ACC
    frame.create_dataset("axis1", data=NANOSECONDS).attrs["kind"] = np.bytes_("datetime64[ns]")


def opal_hdf5(file):
    file.attrs["FileFormatVersion"] = 5
    for serial, place in {"1264": "Left Foot", "1784": "Lumbar"}.items():
        device = file.create_group(f"Sensors/{serial}")
        device.update(Time=NANOSECONDS // 1000, Accelerometer=ACC, Gyroscope=GYRO, Temperature=GYRO[:, 0])
        device.create_group("Configuration").attrs["Label 0"] = np.bytes_(place)
        file[f"Processed/{serial}/Orientation"] = np.c_[GYRO, T]


def arrays(**named):
    return saved(lambda file: np.savez_compressed(file, **named))


def edf(annotations=(), codes=()):
    import edfio

    signals = [
        edfio.EdfSignal(IN_G[:, i], 50, label=f"Accelerometer_{axis}", physical_dimension="g")
        for i, axis in reversed(list(enumerate("XYZ")))
    ]
    signals += [edfio.EdfSignal(np.sin(np.arange(1200)), 200, label=f"EMG {i}") for i in (1, 2)]
    signals += [edfio.EdfSignal(T // 2, 50, label=name) for name in codes]
    notes = [edfio.EdfAnnotation(*note) for note in annotations]
    return edfio.Edf(signals, recording=edfio.Recording(startdate=START.date()), annotations=notes).to_bytes()


def bdf():
    import edfio

    named = {f"Acc {axis}": IN_G[:, i] for i, axis in enumerate("XYZ")} | {"Status": T // 2}
    return edfio.Bdf([edfio.BdfSignal(x, 50, label=name) for name, x in named.items()]).to_bytes()


def twelve_bits(counts):
    digits = "".join(f"{int(x) % 4096:03x}" for x in counts[:, [1, 0, 2]].flat)
    return bytes.fromhex(digits + "0" * (len(digits) % 2))


def gt3x_record(kind, second, body):
    record = struct.pack("<BBIH", 0x1E, kind, EPOCH + second, len(body)) + body
    return record + bytes([~np.bitwise_xor.reduce(np.frombuffer(record, np.uint8))])


def gt3x_records(counts, kind=0):
    return (gt3x_record(kind, i, twelve_bits(own)) for i, own in enumerate(counts.reshape(-1, 50, 3)))


def gt3x_with_parameters():
    """Its scale, 128 counts to a g, stands only in the log, and its records have x before y."""
    parameters = gt3x_record(0x15, 0, bytes.fromhex("0000310000 00400c 0000370000 004008"))
    return gt3x(parameters + b"".join(gt3x_records(np.round(IN_G * 128)[:, [1, 0, 2]], 0x1B)), "CPW1")


def gt3x(log, serial="MOS2E0", firmware="1.9.2", member="log.bin"):
    info = f"Serial Number: {serial}\r\nFirmware: {firmware}\r\nSample Rate: 50\r\n"
    info += "Start Date: 638460072000000000\r\n"
    return archive({"info.txt": info, member: log})


def geneactiv(decimal=".", pages=1):
    digits = "".join(f"{int(x) % 4096:03X}" for row in np.round(IN_G * 256) for x in (*row, 0))
    gains = "".join(f"{axis} gain:25600\n{axis} offset:0\n" for axis in "xyz")
    sections = {
        "Device Identity": "Device Unique Serial Code:1\nDevice Type:GENEActiv\n" + "Device Model:1\n" * 3,
        "Device Capabilities": "Accelerometer Units:g\n" * 9,
        "Configuration Info": "Measurement Frequency:50 Hz\n" + "Time Zone:GMT +01:00\n" * 3,
        "Trial Info": "Study Code:\n" * 10,
        "Subject Info": "Subject Code:\n" * 8,
        "Calibration Data": gains + "Volts:300\nLux:800\n",
        "Memory Status": f"Number of Pages:{pages}\n",
    }
    page = (
        "Recorded Data\nDevice Unique Serial Code:1\nSequence Number:0\nPage Time:2024-03-14 10:00:00:000\n"
        f"Unassigned:\nTemperature:21{decimal}5\nBattery voltage:4{decimal}1\nDevice Status:Recording\n"
        f"Measurement Frequency:50{decimal}0\n{digits}\n"
    )
    return ("".join(f"{title}\n{lines}\n" for title, lines in sections.items()) + page).replace("\n", "\r\n")


def sensor_logger_rows(sensor, values):
    return [
        {"sensor": sensor, "time": str(ns), "seconds_elapsed": str(s), "z": str(z), "y": str(y), "x": str(x)}
        for ns, s, (x, y, z) in zip(NANOSECONDS, T, values, strict=True)
    ]


def sensor_logger_messages():
    readings = [
        {"name": "totalacceleration", "time": ns, "values": dict(zip("xyz", row, strict=True))}
        for ns, row in zip(NANOSECONDS.tolist(), ACC.tolist(), strict=True)
    ]
    return [{"messageId": i, "sessionId": "a", "payload": readings[i : i + 50]} for i in range(250, -1, -50)]


def movesense_packets():
    def vectors(values):
        return [dict(zip("xyz", row, strict=True)) for row in values.tolist()]

    return [
        {
            "Timestamp": 5000 + 20 * i,
            "ArrayAcc": vectors(ACC[i : i + 4]),
            "ArrayGyro": vectors(GYRO[i : i + 4]),
        }
        for i in range(0, len(T), 4)
    ]


def delsys_rows(clocks, padding=""):
    """An EMG channel at 200 Hz beside the acceleration, whose columns end early."""
    rows = []
    for i in range(4 * len(T)):
        pairs = [
            (i / 200, np.sin(i)),
            *([(T[i], x) for x in IN_G[i]] if i < len(T) else [(padding,) * 2] * 3),
        ]
        rows.append(",".join(str(cell) for pair in pairs for cell in pair[not clocks :]))
    return "\n".join(rows) + "\n"


def emgworks(described=True):
    channels = [("EMG 2", 200, 1200, "V"), *((f"ACC.{axis} 2", 50, 300, "g") for axis in "XYZ")]
    lines = [
        f"Label: R TIBIALIS: {name} Sampling frequency: {rate:e} Number of points: {count} start: 0 "
        f"Unit: {unit} Domain Unit: s"
        for name, rate, count, unit in channels
    ]
    header = ",".join(f'X[s],"R TIBIALIS: {name}"' for name, *_ in channels)
    return "\n".join([*lines * described, header, delsys_rows(True, "" if described else "0")])


def trigno_discover():
    return (
        "Application:, Trigno Discover (1.6.4)\nDate/Time:, 3/14/2024 10:00:00 AM\n"
        "Collection Length (seconds):, 6\nAvanti Sensor 1 (75923), , , \nsensor mode: 50, , , \n"
        "EMG 1 (mV), ACC X (G), ACC Y (G), ACC Z (G)\n200 Hz, 50 Hz, 50 Hz, 50 Hz\n" + delsys_rows(False)
    )


def trigno_discover_2():
    """Each channel has a clock, and a table of markers stands to the right."""
    names = ("EMG 1 (mV)", *(f"ACC {axis} (G)" for axis in "XYZ"))
    return (
        "Application:, Trigno Discover (2.1.0)\nDate/Time:, 2024/03/14 10:00:00\n"
        "Collection Length (seconds):, 6\nAvanti Sensor 1 (75923)\nsensor mode: 50\n"
        + ", ".join(f"{name[:5]} Time Series (s), {name}" for name in names)
        + f"\n, 200 Hz{', , 50 Hz' * 3}\n, 0.005 s{', , 0.02 s' * 3}, , Type, Name, Time (s)\n"
        + delsys_rows(True).replace("\n", ", , General, E1, 1.5\n", 2)
    )


def apdm():
    sensors = "Accelerometer,,,Gyroscope,,,Barometer,Orientation,,,"
    block = np.c_[ACC, GYRO, np.ones((len(T), 5))]
    header = f"Format=7,11,,,Left Foot,,,,,,,,12,,,Chest,,,,,,,\nTime,{sensors},{sensors}\n"
    return text(header + ",X,Y,Z,X,Y,Z,,S,X,Y,Z" * 2, NANOSECONDS // 1000, block, block)


def opensignals(kept=slice(None)):
    device = {"column": ["nSeq", "I1", "A1", "A2"], "resolution": [4, 1, 10, 10], "sampling rate": 50}
    header = json.dumps({"00:01": device | {"date": "2024-3-14", "time": "10:0:0.5"}})
    rows = np.arange(len(T))
    columns = np.c_[rows % 16, rows * 0, 500 + 10 * ACC[:, :2]].astype(int)[kept]
    return text(
        f"# OpenSignals Text File Format. Version 1\n# {header}\n# EndOfHeader", columns, delimiter="\t"
    )


def printed(pattern, stamps=True):
    moments = (START + timedelta(seconds=t) for t in T)
    prefixes = (f"{moment:%H:%M:%S.%f}"[:-3] + " -> " if stamps else "" for moment in moments)
    return "".join(f"{x}{pattern.format(*a, *g)}\r\n" for x, a, g in zip(prefixes, ACC, GYRO, strict=True))


TABLE = [("Time (s)", "Acc x (m/s^2)", "Acc y (m/s^2)", "Acc z (m/s^2)"), *np.c_[T, ACC].tolist()]
DATED = [(START + timedelta(seconds=row[0]), *row[1:]) for row in TABLE[1:]]
RECORDS = [
    {"t": t, "acc": dict(zip("xyz", row, strict=True))} for t, row in zip(T, ACC.tolist(), strict=True)
]
IMPULSE = {"interval_ms": 20, "sensors": [{"name": f"acc{x}", "units": "m/s2"} for x in "XYZ"]}
FRAME = pd.DataFrame(ACC, pd.to_datetime(NANOSECONDS), ["acc_x", "acc_y", "acc_z"])
HEADER = np.array(["acc_z", "acc_y", "acc_x", "time"], object)
FIELDS = np.rec.fromarrays([T, *ACC.T], formats="f8,>f4,>f4,>f4", names="time,ax,ay,az")

# A file's name, to what makes its content.
FILES = {
    "sheet.xlsx": lambda: workbook({"Raw Data": TABLE, "Metadata Device": [("model", "a")], "Empty": []}),
    "dated.xlsx": lambda: workbook({"a": [("Trial, first",), (), ("when", *TABLE[0][1:]), *DATED]}),
    "old.xls": lambda: old_workbook(TABLE),
    "text.xls": lambda: text("time\tax\tay\taz", T, ACC, delimiter="\t"),
    "one_column.xlsx": lambda: workbook({"a": [[",".join(map(str, row))] for row in TABLE]}),
    "pushed.jsonl": lambda: "\n".join(map(json.dumps, sensor_logger_messages())),
    "logger.json": lambda: json.dumps(sensor_logger_rows("TotalAcceleration", ACC)),
    "impulse.json": lambda: json.dumps({"payload": IMPULSE | {"values": ACC.tolist()}}),
    "logbook.json": lambda: json.dumps({"Meas": {"IMU6": movesense_packets()}}),
    "showcase.json": lambda: json.dumps({"data": [{"imu": x} for x in movesense_packets()]}),
    "showcase_ios.json": lambda: json.dumps(movesense_packets()).replace("Arr", "arr").replace("Ti", "ti"),
    "by_column.json": lambda: FRAME.to_json(date_format="iso"),
    "by_index.json": lambda: FRAME.to_json(orient="index", date_format="iso"),
    "split.json": lambda: FRAME.to_json(orient="split", date_format="iso"),
    "records.txt": lambda: "\n".join(map(json.dumps, RECORDS)),
    "records.json": lambda: json.dumps({"device": "a", "samples": RECORDS}),
    "records.jsonl": lambda: "\n".join(map(json.dumps, RECORDS)),
    "columns.json": lambda: json.dumps({"sample_rate": 50, "acc": ACC.tolist(), "bias": [0, 0, 1]}),
    "vectors.mat": lambda: matlab({"t": T, "acc_x": ACC[:, 0], "acc_y": ACC[:, 1], "acc_z": ACC[:, 2]}),
    "struct.mat": lambda: matlab({"imu": {"fs": 50, "acc": ACC.T, "name": "left"}}, do_compression=True),
    "imported.mat": lambda: matlab({"data": np.c_[ACC[:, ::-1], T], "colheaders": HEADER}),
    "datenum.mat": lambda: matlab({"time": 739_325.4 + T / 86_400, "acc": ACC}),
    "two_clocks.mat": lambda: matlab({"acc": np.c_[T, ACC], "gyro": np.c_[T + 0.01, GYRO]}),
    "opal.h5": lambda: hdf5(opal_hdf5),
    "new.mat": matlab_7_3,
    "grouped.h5": lambda: hdf5(grouped_hdf5),
    "pandas.h5": lambda: hdf5(pandas_hdf5),
    "compound.hdf5": lambda: hdf5(lambda file: file.create_dataset("data", data=FIELDS)),
    "acc.npy": lambda: saved(lambda file: np.save(file, np.c_[T, ACC])),
    "fields.npy": lambda: saved(lambda file: np.save(file, FIELDS)),
    "arrays.npz": lambda: arrays(acc=ACC, gyro=GYRO, fs=50),
    "sleep.edf": edf,
    "biosemi.bdf": bdf,
    "padded.gt3x": lambda: gt3x(bytes(700).join(gt3x_records(np.round(IN_G * 256))) + bytes(99)),
    "parameters.gt3x": gt3x_with_parameters,
    "old.gt3x": lambda: gt3x(twelve_bits(np.round(IN_G * 341)), "NEO1", "2.5.0", "activity.bin"),
    "point.bin": geneactiv,
    "comma.bin": lambda: geneactiv(","),
    "emgworks.csv": emgworks,
    "emgworks_bare.csv": lambda: emgworks(described=False),
    "discover.csv": trigno_discover,
    "discover_2.csv": trigno_discover_2,
    "opal.csv": apdm,
    "monitor.txt": lambda: "09:59:59.900 -> IMU ready, 2 sensors\n" + printed("{}\t{}\t{}"),
    "monitor_named.txt": lambda: "09:59:59.900 -> aX,aY,aZ,gX,gY,gZ\n" + printed("{},{},{},{},{},{}"),
    "platformio.txt": lambda: printed("{},{},{}").replace("->", ">"),
    "teleplot.txt": lambda: printed(">ax:{}\n>ay:{}\n>az:{}"),
    "tabs.txt": lambda: printed("a/g:\t{}\t{}\t{}\t{}\t{}\t{}"),
    "bars.txt": lambda: printed("AcX = {} | AcY = {} | AcZ = {} | GyX = {} | GyY = {} | GyZ = {}"),
    "lines.txt": lambda: printed(
        "Acceleration X: {}, Y: {}, Z: {} m/s^2\nRotation X: {}, Y: {}, Z: {} rad/s\nTemperature: 24.1 degC\n"
    ),
    "keys.txt": lambda: printed("ax:{},ay:{},az:{}"),
    "words.txt": lambda: printed("Accel X = {} | Y = {} | Z = {} m/s^2  Gyro: {}, {}, {} rad/s"),
}
