import numpy as np
import oracles
import pytest
from support import each, least_squares_solution, regression, relative

import consensus
from consensus import ConsensusError, InputError
from consensus.network.conditions import bits
from consensus.network.conditions.compression import parse_codec

RNG = np.random.default_rng(0)
ROWS = RNG.standard_normal((200, 11))
A, B = regression(6, dim=11, rows=15)
SIZES = {
    "float32": 44,
    "float16": 22,
    "bits:2": 5,
    "bits:7": 12,
    "qsgd:3": 7,
    "sign": 4,
    "top:3": 14,
    "random:3": 14,
}


def through(name, rows, seed=0):
    codec = parse_codec(name)
    return codec.decode(codec.encode(rows, np.random.default_rng(seed).random(rows.shape)), rows.shape[1])


@pytest.mark.parametrize("name", SIZES)
@pytest.mark.parametrize("method", ["pdhg", "primal", "edgewise", "nids", "randomized"])
def test_the_ledger_counts_the_packed_bytes(method, name):
    sent = consensus.solve("ring:6", each(A, B), method, compress=name, tol=0, max_iter=3).communication
    assert sent.bytes == sent.messages * SIZES[name] > 0
    assert sent.lost == sent.ack_bytes == 0


@pytest.mark.parametrize("width", [1, 2, 5, 13, 32])
@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_bits_rounds_to_the_nearest_level_in_any_unit(width, unit):
    errors = np.abs(through(f"bits:{width}", ROWS * unit) / unit - ROWS).max(axis=1)
    assert (errors <= np.abs(ROWS).max(axis=1) * (1 + 1 / 32) / (2**width - 1) * 1.0001).all()
    assert max(len(set(row)) for row in through(f"bits:{width}", ROWS)) <= 2**width


@pytest.mark.parametrize(("name", "share"), [("qsgd:1", 1), ("qsgd:3", 1), ("random:3", 3 / 11)])
def test_random_codecs_have_their_mean(name, share):
    mean = through(name, np.tile(ROWS[0], (40_000, 1))).mean(axis=0)
    np.testing.assert_allclose(mean, share * ROWS[0], atol=0.03)


def test_sign_and_top():
    np.testing.assert_allclose(
        through("sign", ROWS), np.sign(ROWS) * np.abs(ROWS).mean(axis=1)[:, None], 1 / 64
    )
    np.testing.assert_array_equal(through("top:2", ROWS), oracles.keep_two(ROWS))
    np.testing.assert_array_equal(through("top:1", ROWS[:, :1]), ROWS[:, :1].astype(np.float32))


@pytest.mark.parametrize("name", SIZES)
def test_zeros_stay_zeros_and_nan_is_not_hidden(name):
    assert not through(name, np.zeros((2, 5))).any()
    assert np.isnan(through(name, np.full((2, 5), np.nan))).any()


def test_ragged_packing_gives_back_every_number():
    widths = RNG.integers(0, 32, (30, 17)).astype(np.uint8)
    signed = bits.unfolded(RNG.integers(0, 2 ** widths.astype(np.int64)))
    packed = bits.pack_ragged(bits.folded(signed), widths)
    assert not packed[np.arange(packed.shape[1]) >= bits.lengths(widths)[:, None]].any()
    np.testing.assert_array_equal(bits.unfolded(bits.unpack_ragged(packed, widths)), signed)


OWN = """
import numpy as np

class Bfloat16:
    def encode(self, rows):
        return (rows.astype(np.float32).view(np.uint32) >> 16).astype(np.uint16)

    def decode(self, packed, width):
        return (packed.astype(np.uint32) << 16).view(np.float32)
"""


def test_a_users_codec_as_object_class_and_file(write):
    namespace = {}
    exec(OWN, namespace)
    for codec in (namespace["Bfloat16"], namespace["Bfloat16"](), f"{write('own.py', OWN)}:Bfloat16"):
        result = consensus.solve("ring:6", each(A, B), compress=codec, faults="loss:0.1")
        assert result.status == "converged" and relative(result.x, least_squares_solution(A, B)) < 1e-7
        sent = result.communication
        assert 22 * sent.messages < sent.bytes < 23 * sent.messages


class Forgetful:
    def encode(self, rows):
        return rows[:, :2]

    def decode(self, packed, width):
        return packed


class Broken(Forgetful):
    def encode(self, rows):
        raise KeyError("oops")


@pytest.mark.parametrize(
    ("keywords", "phrase"),
    [
        ({"compress": "bits:0"}, "from 1 to 32 bits"),
        ({"compress": "bits"}, "as in bits:2"),
        ({"compress": "qsgd:2.5"}, "from 1 to 32 bits"),
        ({"compress": "top:12"}, "take top:11 or less"),
        ({"compress": "random:0"}, "at least 1"),
        ({"compress": "sign:1"}, "takes no number"),
        ({"compress": "bit:2"}, "Did you mean 'bits:B'"),
        ({"compress": 2}, "is neither"),
        ({"compress": "absent.py:Codec"}, "no such file"),
        ({"compress": Forgetful}, "return numbers of shape"),
        ({"faults": "loss:1.5"}, "below 1"),
        ({"faults": "loss:1"}, "below 1"),
        ({"faults": "sleep:nan"}, "below 1"),
        ({"faults": "loss"}, "write it as loss:P"),
        ({"faults": "lose:0.1"}, "Did you mean 'loss:P'"),
        ({"faults": "delay:1.5"}, "whole number of rounds"),
        ({"faults": "noise:-1"}, "at least 0"),
        ({"faults": "burst:0.9,length=2"}, "length=9 or longer"),
        ({"faults": ["loss:0.1", "loss:0.2"]}, "twice"),
        ({"faults": 0.3}, "one or a list"),
        ({"method": "edgewise(alpha=1)"}, "between 0 and 1"),
    ],
)
def test_bad_values_name_the_cure(keywords, phrase):
    with pytest.raises(InputError, match=phrase):
        consensus.solve("ring:6", each(A, B), **keywords)


def test_an_error_in_a_users_codec_is_laid_at_its_door():
    with pytest.raises(ConsensusError, match=r"(?s)codec Broken could not encode.*oops"):
        consensus.solve("ring:6", each(A, B), compress=Broken)
