import json
import signal
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch

pytest.register_assert_rewrite("tracking")

TESTS = Path(__file__).parent


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_works():
    """A shell starts background jobs with SIGINT ignored, and their children inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared_data():
    """Real recordings, which are kept beside the checkout and not in it."""
    folder = TESTS.parent.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real recordings in ../shared/data are absent")
    return folder


@pytest.fixture(scope="session")
def published_format_weights(tmp_path_factory):
    """A file laid out like droid.pth, filled by the rule that the reference arrays were made with."""
    state = {}
    for key, shape in json.loads((TESTS / "data/reference/checkpoint_shapes.json").read_text()).items():
        values = np.random.RandomState(zlib.crc32(key.encode())).standard_normal(shape)
        scale = 0.05 if key.endswith("bias") else np.prod(shape[1:]) ** -0.5
        state[key] = torch.from_numpy((values * scale).astype(np.float32))
    path = tmp_path_factory.mktemp("weights") / "droid.pth"
    torch.save(state, path)
    return path


@pytest.fixture(scope="session")
def reference():
    """Inputs and outputs of the original implementation."""
    with np.load(TESTS / "data/reference/forward.npz") as arrays:
        return {name: torch.from_numpy(array) for name, array in arrays.items()}
