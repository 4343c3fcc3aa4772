"""Against indexing one problem at a time."""

import pytest
import torch

from torchlie.ransac.indexing import padded_length, selected, take


@pytest.mark.parametrize("size", [1, 32, 700])
def test_selected_lists_each_row_and_repeats_its_first(size):
    mask = torch.rand(4, size) < torch.tensor([[0], [0.1], [0.9], [1]])
    for row, indices, is_selected in zip(mask, *selected(mask), strict=True):
        expected = row.nonzero()[:, 0].tolist()
        assert indices[is_selected].tolist() == expected
        assert set(indices[~is_selected].tolist()) <= {min(expected, default=0)}


def test_few_lengths_serve_all_with_little_padding():
    lengths = {n: padded_length(n) for n in range(2**15)}
    assert all(n <= padded <= max(n + 32, 1.125 * n) for n, padded in lengths.items())
    assert len(set(lengths.values())) <= 64


@pytest.mark.parametrize("element", [(), (2, 3)])
def test_take(element):
    rows, indices = torch.randn(3, 7, *element), torch.randint(7, (3, 4, 5))
    expected = torch.stack([own[picked] for own, picked in zip(rows, indices, strict=True)])
    assert torch.equal(take(rows, indices), expected)
