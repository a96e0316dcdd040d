import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedvi_common.data.options import DataOptions
from fedvi_common.errors import InputError
from fedvi_common.problems.spec import Problem, Setup
from fedvi_common.wire import messages
from fedvi_common.wire.address import dial_address, listen_address
from fedvi_common.wire.stubs import worker_pb2 as pb


@given(st.lists(st.floats(allow_nan=False), max_size=40))
def test_the_fast_encoding_is_protobufs_own(values):
    fast = pb.JVPRequest()
    messages.put_vector(fast, "direction", np.array(values))
    assert fast.SerializeToString() == pb.JVPRequest(direction=values).SerializeToString()
    assert messages.get_vector(fast.direction).tobytes() == np.array(values).tobytes()


@given(st.integers(0, 20_000), st.binary(max_size=200), st.none() | st.text("aé", max_size=200))
def test_a_message_is_measured_as_protobuf_encodes_it(d, digest, identity):
    setup = None if identity is None else pb.Setup(identity=identity)
    for message, scalars in (
        (pb.JVPRequest(point=[1] * d, direction=[0] * 5000, setup=setup), d + 5000),
        (pb.JacobianResponse(values=[1] * d, setup_digest=digest), d),
        (pb.DescribeResponse(rows=d, identity=identity), 0),
    ):
        assert messages.measure(message) == (scalars, len(message.SerializeToString()))


def test_a_strided_matrix_travels_row_by_row():
    response = pb.JacobianResponse()
    messages.put_vector(response, "values", np.arange(6.0).reshape(2, 3).T)
    assert list(response.values) == [0, 3, 1, 4, 2, 5]


def test_a_setup_survives_the_trip():
    data = DataOptions(label="größe", positive=("1", "2"), intercept=True)
    problem = Problem("worst-group", {"radius": "3"}, data, {"type": "box", "lower": -np.inf})
    setup = Setup(problem, {"mean": [0.1 + 0.2], "count": 2**60}, 4, "abc")
    data = messages.setup_to_proto(setup).SerializeToString()
    assert messages.setup_from_proto(pb.Setup.FromString(data)) == setup


@pytest.mark.parametrize(
    ("text", "meant", "loopback"),
    [
        ("Site-3.Example.org:81", "site-3.example.org:81", False),
        ("my_worker", "my_worker:7070", False),
        (" 127.0.0.9:1 ", "127.0.0.9:1", True),
        ("[::1]:65535", "[::1]:65535", True),
        ("localhost", "localhost:7070", True),
        ("localhost.example.org:1", "localhost.example.org:1", False),
    ],
)
def test_addresses_are_read_as_meant(text, meant, loopback):
    address = dial_address(text, 7070)
    assert (str(address), address.is_loopback) == (meant, loopback)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("https://site:7070/", "such as 'site:7070'"),
        ("[::]:7070", "to listen on"),
        ("0.0.0.0:7070", "to listen on"),
        ("site:0", "port 0"),
        ("site:70000", "65535"),
        *[(text, "HOST:PORT") for text in ("", "7070", ":7070", "::1", "a:b", "a b:1", "1.2.3:4")],
        ("unix:/run/socket", "HOST:PORT"),
    ],
)
def test_a_slip_in_an_address_is_explained(text, advice):
    with pytest.raises(InputError, match=advice):
        dial_address(text, 7070)


def test_one_may_listen_on_every_address_and_any_port():
    assert str(listen_address("[::]:0", 7070)) == "[::]:0"
