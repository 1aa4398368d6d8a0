import numpy as np
import torch
from scipy import stats

from bichea_torch.core.streams import GOLDEN, Streams, mix, to_coins, to_distinct_pair


def streams(seeds):
    return Streams.of(seeds, torch.device("cpu"), torch.float64)


def test_the_hash_is_splitmix64():
    published = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]  # from state 0
    assert [word % 2**64 for word in mix(torch.arange(1, 4) * GOLDEN).tolist()] == published


def test_a_seed_draws_the_same_alone_and_in_a_batch():
    assert torch.equal(streams([7]).at(3).uniform(50)[0], streams(range(30)).at(3).uniform(50)[7])


def test_draws_are_uniform_and_unrelated_between_seeds_and_steps():
    draws = torch.cat([streams([0, 1, 2**32]).at(step).uniform(20_000) for step in (1, 2)]).numpy()
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef(draws) - np.eye(6)).max() < 0.03
    assert abs(to_coins(streams([0]).words(1000), 32_000).double().mean() - 0.5) < 0.01


def test_pairs_are_distinct_and_cover_all():
    one, other = to_distinct_pair(streams([0]).uniform(500, 2)[0], 4)
    found = set(zip(one.tolist(), other.tolist(), strict=True))
    assert found == {(a, b) for a in range(4) for b in range(4) if a != b}


def test_a_stream_can_be_drawn_in_parts():
    streams = Streams.of([0, 7], torch.device("cpu"), torch.float64)
    assert streams.after(5).uniform(3).equal(streams.uniform(8)[:, 5:])
