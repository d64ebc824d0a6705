"""One module for each device, app or container.

A module lists in `FORMATS` how its files are recognised and read; `registry` explains the stages. To add a
format, write such a module and name it below.
"""

from importlib import import_module

from hiar.io.formats.registry import Contents, Request, register

__all__ = ["Contents", "Request"]

_OF_ONE_MAKER = (
    *("actigraph_csv", "actigraph_gt3x", "activpal", "apdm", "loggers", "delsys", "edf", "edge_impulse"),
    *("empatica", "excel", "matlab", "movesense", "numpy_files", "opensignals", "sensor_logger", "sensorlog"),
    *("serial_monitor", "wav", "xsens"),
)
# The last ones recognise what is left, so their order matters.
for _name in (*_OF_ONE_MAKER, "hdf5", "label_files", "json_files", "clips", "plain"):
    register(*import_module(f"{__name__}.{_name}").FORMATS)
