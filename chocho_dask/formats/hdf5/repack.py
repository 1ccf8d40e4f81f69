"""Copying a netCDF-4 file with a smaller header.

netCDF gives every variable an index of its chunks, and one of its attributes, of some 2 kB each.
In a regional L2 file these would outweigh the pixels. The copy does without them. It needs HDF5
1.10 to be read, and is the same file in every other respect.
"""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5g, h5p, h5s

#: These attributes link variables and dimensions by address, so they are made anew, not copied.
_LINKS = ("DIMENSION_LIST", "REFERENCE_LIST")
#: Up to this many attributes stay in their owner's header, without an index.
_MOST_ATTRIBUTES = 100
_IN_ORDER = h5p.CRT_ORDER_TRACKED | h5p.CRT_ORDER_INDEXED


def repack(source: Path, target: Path) -> None:
    """Write the copy. Compressed chunks are copied as they are. Hold `LIBRARY_LOCK`."""
    options = {"libver": ("v110", "v110"), "track_order": True}
    with h5py.File(source) as old, h5py.File(target, "w", **options) as new:
        for variable in _copy_group(old, new):
            for axis, dimension in enumerate(variable.dims):
                for scale in dimension.values():
                    new[variable.name].dims[axis].attach_scale(new[scale.name])


def _copy_group(old: h5py.Group, new: h5py.Group) -> list[h5py.Dataset]:
    """Copy a group with its subgroups, and return the variables that they hold."""
    _copy_attributes(old, new)
    variables = []
    for name, member in old.items():
        if isinstance(member, h5py.Group):
            properties = _without_index(h5p.create(h5p.GROUP_CREATE))
            properties.set_link_creation_order(_IN_ORDER)
            group = h5py.Group(h5g.create(new.id, name.encode(), gcpl=properties))
            variables += _copy_group(member, group)
        else:
            _copy_variable(member, new, name)
            variables.append(member)
    return variables


def _copy_variable(old: h5py.Dataset, group: h5py.Group, name: str) -> None:
    properties = _without_index(old.id.get_create_plist())
    form = old.id.get_type(), h5s.create_simple(old.shape)
    new = h5py.Dataset(h5d.create(group.id, name.encode(), *form, dcpl=properties))
    _copy_attributes(old, new)
    if old.chunks is None:
        new[...] = old[...]
        return
    for index in range(old.id.get_num_chunks()):
        place = old.id.get_chunk_info(index).chunk_offset
        skipped_filters, chunk = old.id.read_direct_chunk(place)
        new.id.write_direct_chunk(place, chunk, skipped_filters)


def _without_index(properties: Any) -> Any:
    properties.set_attr_creation_order(_IN_ORDER)
    properties.set_attr_phase_change(_MOST_ATTRIBUTES, _MOST_ATTRIBUTES)
    properties.set_obj_track_times(False)
    return properties


def _copy_attributes(old: h5py.HLObject, new: h5py.HLObject) -> None:
    """Copy attributes with their exact HDF5 types, by which netCDF tells chars from strings."""
    for name in (name for name in old.attrs if name not in _LINKS):
        attribute = old.attrs.get_id(name)
        copy = h5a.create(new.id, name.encode(), attribute.get_type(), attribute.get_space())
        if attribute.shape is not None:
            # Without its own type, text that fills its field would lose the last character.
            own = None if attribute.dtype.hasobject else attribute.get_type()
            values = np.empty(attribute.shape, attribute.dtype)
            attribute.read(values, mtype=own)
            copy.write(values, mtype=own)
