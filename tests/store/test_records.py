from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from hpcstoch.store import records
from hpcstoch.store.records import Description

DTYPES = st.sampled_from(["?", "u1", "<i4", "<u8", "<f4", "<f8", ">f8", "<c16"])
ARRAYS = st.dictionaries(
    st.text(), hnp.arrays(DTYPES, hnp.array_shapes(min_dims=0, min_side=0, max_side=3)), max_size=3
)


@settings(derandomize=True, max_examples=50, deadline=None, database=None)
@given(ARRAYS)
def test_arrays_come_back_bit_for_bit(arrays):
    arrays = {name: array.T for name, array in arrays.items()}
    _, back = records.decode(records.encode(Description("key", "label", 1.0, 2.0, 0), arrays))
    assert list(back) == list(arrays)
    for name, array in arrays.items():
        assert (back[name].dtype, back[name].shape, back[name].tobytes()) == (array.dtype, array.shape, array.tobytes())
        assert back[name].flags.writeable and back[name].flags.aligned


def test_only_numbers_are_stored():
    with pytest.raises(TypeError, match="not numbers"):
        records.encode(Description("key", "label", 1.0, 2.0, 0), {"x": np.array([None])})


def test_any_changed_byte_loses_its_own_record_and_no_other(tmp_path):
    parts = [records.encode(Description(key, "", 0.0, 0.0, 0), {"x": np.arange(3.0)}) for key in "abc"]
    path = tmp_path / "journal"
    for position in range(len(parts[0]), 2 * len(parts[0])):
        data = bytearray(b"".join(parts))
        data[position] ^= 0x11
        path.write_bytes(data)
        readable = ""
        for entry in filter(None, records.scan(path)):
            with suppress(records.DamagedRecord):
                readable += records.decode(bytes(data[entry.location.offset :][: entry.location.length]))[0].key
        assert readable == "ac"
