"""Load pandapower's JSON as plain data.

pandapower's own loader imports the modules and builds the objects that a file names. Here only tables
and numbers are taken, so nothing that a file names is ever imported.
"""

import contextlib
import inspect
import io
from typing import Any

from pflow_jax.errors import InputError
from pflow_jax.io.errors import quoted
from pflow_jax.io.extras import using
from pflow_jax.io.json_text import parse_json

_TRUSTED_PACKAGES = (
    "builtins",
    "geojson",
    "geopandas",
    "networkx",
    "numpy",
    "pandapower",
    "pandas",
    "shapely",
)
_DATA_IN_BUILTINS = ("complex", "frozenset", "set", "tuple")


def using_pandapower(source: str) -> contextlib.AbstractContextManager[Any]:
    return using("pandapower", source, "pandapower nets")


def read_net(text: str, source: str) -> Any:
    content = parse_json(text, source)
    while isinstance(content, dict) and content.get("_class") == "pandapowerNet":
        _check_module(content, "the net", source)
        content = content.get("_object")
        content = parse_json(content, source) if isinstance(content, str) else content
    if not isinstance(content, dict) or not isinstance(content.get("bus"), dict):
        raise InputError(source, "line 1: this JSON file is not a pandapower net, since it has no bus table")
    for name, value in content.items():
        _check_module(value, f"the entry {quoted(name)}", source)
    with using_pandapower(source) as pandapower:
        net = pandapower.create_empty_network()
        if "_module" not in content["bus"]:
            content = _of_release_1(content, net)
        net["format_version"] = content.get("version", "2.0.0")
        net.update(
            {name: _entry(name, value, source) for name, value in content.items() if not _is_unused(name)}
        )
        # Recent releases refuse a file from a newer one unless told not to; older ones lack the argument.
        can_refuse = "donot_open_newer" in inspect.signature(pandapower.convert_format).parameters
        # The conversion needs controllers as objects, so their plain data stays out of it.
        controllers, net["controller"] = net.controller, pandapower.create_empty_network().controller
        pandapower.convert_format(net, **({"donot_open_newer": False} if can_refuse else {}))
        net["controller"] = controllers
        with contextlib.suppress(InputError):  # a place on the map is no reason to refuse a case
            net["bus_geodata"] = _entry("bus_geodata", content.get("bus_geodata"), source)
    return net


def _of_release_1(content: dict[str, Any], empty: Any) -> dict[str, Any]:
    """Release 1 wrote each table as a plain dictionary of columns, and the net's own figures as another."""
    import pandas

    # A table that is empty may be left out, but the conversion looks for its old columns.
    entries = {
        name: empty[name].rename(columns={"p_mw": "p_kw", "q_mvar": "q_kvar"}) for name in ("gen", "sgen")
    }
    entries |= content.get("parameters", {}).get("parameter", {})
    for name, value in content.items():
        if not isinstance(value, dict):
            entries[name] = value
        elif isinstance(empty.get(name), pandas.DataFrame) and value and not _is_unused(name):
            entries[name] = table = pandas.DataFrame.from_dict(value)
            table.index = table.index.astype("int64")
            table.sort_index(inplace=True)
    return {"version": 1.0} | entries


def _check_module(value: Any, place: str, source: str) -> None:
    """Such an entry would do no harm here, but the user should know before opening the file elsewhere."""
    if not isinstance(value, dict) or "_module" not in value:
        return
    module, name = str(value["_module"]), str(value.get("_class"))
    if module.partition(".")[0] not in _TRUSTED_PACKAGES or (
        module == "builtins" and name not in _DATA_IN_BUILTINS
    ):
        raise InputError(
            source, f"{place} names {quoted(f'{module}.{name}')}, which is not data and is never imported"
        )


def _is_unused(name: str) -> bool:
    return name.startswith(("_", "res_")) or name.endswith("_geodata") or name in ("std_types", "group")


def _entry(name: str, value: Any, source: str) -> Any:
    import pandas

    if not isinstance(value, dict) or "_module" not in value:
        return value
    if value["_module"] == "numpy" and isinstance(value["_object"], str | float | int):
        return float(value["_object"]) if name in ("sn_mva", "f_hz") else value["_object"]
    if value.get("_class") != "DataFrame":
        return None
    try:
        options = {"orient": value.get("orient", "columns"), "dtype": value.get("dtype", True)}
        table = pandas.read_json(
            io.StringIO(value["_object"]),
            precise_float=True,
            convert_axes=False,
            convert_dates=False,
            **options,
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(source, f"the table {quoted(name)} is damaged: {error}") from None
    with contextlib.suppress(TypeError, ValueError):  # a table of the user's own may have any index
        table.index = table.index.astype("int64")
    return table.assign(geo=None, place=table.geo) if "geo" in table else table
