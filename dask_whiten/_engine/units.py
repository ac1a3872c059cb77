"""The units of a model's distances, in words."""

from .._io import geometry
from .._io.axis_names import named_degrees
from .tile.schema import Schema


def distance_unit(schema: Schema) -> str:
    if schema.sphere:
        return "km"
    if schema.longitude is not None:
        return "degrees"
    if schema.crs is not None:
        unit = geometry.parse_crs(schema.crs).axis_info[0].unit_name
        return {"metre": "m", "kilometre": "km", "degree": "degrees"}.get(unit, unit).replace(
            "foot", "feet"
        )
    own = f"the units of {' and '.join(map(str, schema.coords[:2]))}"
    return f"{own}, such as degrees" if named_degrees(schema.coords) else own


def range_units(schema: Schema) -> str:
    """For a line that shows a kernel."""
    units = f"range in {distance_unit(schema)}"
    if schema.time is None:
        return units
    return f"{units}, time range in {'days' if schema.dated else f'the units of {schema.time}'}"
