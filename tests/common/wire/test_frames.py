from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedvi_common.errors import InputError
from fedvi_common.wire import frames
from fedvi_common.wire.frames import Assembler, Message
from fedvi_common.wire.stubs.hub_pb2 import Frame


def assembled(pieces, limit=10**9):
    assembler = Assembler(lambda id: limit)
    return [message for message in map(assembler.add, pieces) if message]


@given(st.binary(max_size=300), st.binary(max_size=300), st.integers(1, 200))
def test_any_message_survives_any_frame_size_and_protobuf_reads_its_frames(head, body, size):
    message = Message(7, "Operator", head, body, 3, "why")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(frames, "FRAME_BYTES", size)
        pieces = list(message.frames())
    stock = [*map(Frame.FromString, pieces)]
    assert all(len(frame.head) + len(frame.body) <= size for frame in stock)
    assert b"".join(frame.body for frame in stock) == body
    with_heartbeats = [piece for frame in stock for piece in (frame.SerializeToString(), b"")]
    assert assembled(pieces) == assembled(with_heartbeats) == [message]


def test_a_message_is_bounded_by_what_is_due():
    endless = Frame(id=1, body=bytes(60), more=True).SerializeToString()
    with pytest.raises(InputError, match="longer than the 100 bytes"):
        assembled([endless] * 2, limit=100)
    assert assembled([endless] * 2 + [Frame(id=1).SerializeToString()], limit=0) == []
    with pytest.raises(InputError, match="mixed"):
        assembled([endless, Frame(id=2).SerializeToString()])


@pytest.mark.parametrize("seed", range(4))
def test_damaged_frames_are_refused_or_read_as_protobuf_reads_them(seed):
    random, read = np.random.default_rng(seed), 0
    for _ in range(3000):
        message = Message(
            9, "JVP", random.bytes(random.integers(9)), random.bytes(random.integers(200))
        )
        data = bytearray(next(message.frames()))
        for _ in range(random.integers(1, 4)):
            place = int(random.choice([random.integers(4), random.integers(len(data) + 1)]))
            data[place : place + random.integers(3)] = random.bytes(random.integers(3))
        with suppress(InputError):
            for found in assembled([bytes(data)]):
                stock, read = Frame.FromString(bytes(data)), read + 1
                assert (found.id, found.head, found.body) == (stock.id, stock.head, stock.body)
    assert 300 < read < 2900
