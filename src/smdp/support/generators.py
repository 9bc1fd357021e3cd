"""The random generators of NumPy, Python and torch. Workers import this, so it loads no torch."""

import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np


@contextmanager
def kept_random_state() -> Iterator[None]:
    """The global generators come out as they went in."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state(legacy=False))
        for generator in _of_torch():
            stack.callback(generator.set_state, generator.get_state())
        yield


def reseed_globals() -> None:
    """Seed the global generators from the operating system."""
    random.seed()
    np.random.seed()
    if "torch" in sys.modules:
        sys.modules["torch"].seed()


def reseed(objects: Iterable[Any]) -> None:
    """Seed the generators among these objects from the operating system, in place."""
    torch = sys.modules.get("torch")
    for found in objects:
        kind = type(found)  # `isinstance` would wake lazy proxies, by asking for their class.
        if issubclass(kind, np.random.Generator):
            reseed([found.bit_generator])
        elif issubclass(kind, np.random.BitGenerator):
            found.state = kind().state
            reseed([found.seed_seq])
        elif issubclass(kind, np.random.SeedSequence):  # It seeds the generators of `spawn`.
            found.__init__(pool_size=found.pool_size)
        elif issubclass(kind, np.random.RandomState):
            algorithm = getattr(np.random, found.get_state(legacy=False)["bit_generator"])
            found.set_state(np.random.RandomState(algorithm()).get_state(legacy=False))
        elif issubclass(kind, random.Random) or (torch and issubclass(kind, torch.Generator)):
            found.seed()


def _of_torch() -> list[Any]:
    torch = sys.modules.get("torch")
    # CUDA lists its generators only once it is in use.
    return [torch.default_generator, *torch.cuda.default_generators] if torch else []
