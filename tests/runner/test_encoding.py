import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from pymc_intrepid.base.charts import Chart
from pymc_intrepid.storage.encoding import as_tree, decode, encode, from_tree

ARRAYS = hnp.arrays(
    st.sampled_from(["?", "i4", "u8", "f4", "f8"]), hnp.array_shapes(min_dims=0, min_side=0, max_side=3)
)
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | ARRAYS
TREES = st.recursive(
    LEAVES | ARRAYS.map(np.transpose) | st.floats().map(np.float64),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=6,
)


@given(TREES)
@settings(derandomize=True, database=None, deadline=None, max_examples=60)
def test_a_tree_survives_strict_json(tree):
    node, block = encode(tree)
    restored = decode(json.loads(json.dumps(node, allow_nan=False)), block)
    assert repr(restored) == repr(tree)
    assert encode(restored) == (node, block)


def test_a_dataclass_comes_back_with_its_layout_and_without_its_caches():
    chart = Chart(np.arange(4.0)[::2], np.ones(2), 5.0, np.asfortranarray([[1.0, 2.0], [3.0, 5.0]]))
    restored = from_tree(Chart | None, decode(*encode(as_tree(chart.duals is not None and chart))))
    assert "duals" in vars(chart) and "duals" not in vars(restored)
    assert restored.centre.tolist() == [0, 2] and restored.centre.flags.writeable
    assert restored.axes.flags.f_contiguous and (restored.axes == chart.axes).all()


def test_a_missing_field_gets_no_default():
    with pytest.raises(ValueError, match=r"differs in the fields \['axes'"):
        from_tree(Chart, {"centre": np.zeros(1), "scale": np.ones(1), "degrees_of_freedom": 5.0})


@pytest.mark.parametrize("value", [np.array([None]), {1: 2}, print])
def test_only_plain_state_is_saved(value):
    with pytest.raises(TypeError, match="cannot hold"):
        encode(value)


@pytest.mark.parametrize(
    ("node", "words"),
    [
        ({"object": ["runner.workers.Workers", {}]}, "not a kind of value"),
        ({"array": ["O", [1], "C", 0]}, "not a type of number"),
        ({"set": []}, "not a kind of value"),
    ],
)
def test_only_plain_state_is_read(node, words):
    with pytest.raises(ValueError, match=words):
        decode(node, bytes(8))
