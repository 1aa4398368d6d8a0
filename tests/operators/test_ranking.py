import torch
from hypothesis import given
from hypothesis import strategies as st

from bichea_torch.operators.ranking import best, order, precedes
from tests.support import tensor

VALUES = st.sampled_from([-1e300, 0, 1, 1 + 2**-52, 1e300, float("inf")])


@given(st.lists(st.tuples(VALUES, VALUES, VALUES), min_size=2, max_size=12))
def test_keys_compare_as_tuples_do(rows):
    keys = tensor(rows).unbind(1)
    expected = sorted(range(len(rows)), key=rows.__getitem__)
    assert order(*keys).tolist() == expected
    assert best(*keys) == expected[0]
    before = precedes(tuple(k[:-1] for k in keys), tuple(k[1:] for k in keys))
    assert torch.equal(before, torch.tensor([rows[i] < rows[i + 1] for i in range(len(rows) - 1)]))
