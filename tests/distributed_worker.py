"""One of the two processes of `test_two_processes`: arguments are address and rank."""

import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from tests.catalog import build
from tests.helpers import descend


def main(address, rank):
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)

    start = np.linspace(0, 2, 8, dtype=np.float32)
    sharding = NamedSharding(Mesh(jax.devices(), "x"), jax.P("x"))
    params = jax.make_array_from_callback(start.shape, sharding, lambda index: start[index])
    assert not params.is_fully_addressable
    for name in ("dynamic", "scale_free", "adaptive"):
        train = jax.jit(lambda params, name=name: descend(build(name), params, 100)[0])
        (shard,) = train(params).addressable_shards
        np.testing.assert_allclose(shard.data, train(start)[shard.index], rtol=1e-4)
    print("agrees")
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
