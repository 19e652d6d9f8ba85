import os
import signal
import subprocess
import sys

import pytest

from droid_slam.process import uninterrupted

LOAD = """
import gc, os
from droid_slam.process import loading_pytorch
with loading_pytorch():
    print(os.environ.get("GOMP_SPINCOUNT"))
print(os.environ.get("GOMP_SPINCOUNT"), gc.isenabled())
"""


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, "10000 None True"),
        ({"GOMP_SPINCOUNT": "7"}, "7 7 True"),
        ({"OMP_WAIT_POLICY": "ACTIVE"}, "None None True"),
    ],
)
def test_the_users_choice_of_how_threads_wait_stands(given, expected):
    others = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    printed = subprocess.check_output([sys.executable, "-c", LOAD], env=others | given, text=True)
    assert printed.split() == expected.split()


@pytest.mark.parametrize(("presses", "finishes"), [(1, True), (2, False)])
def test_one_ctrl_c_waits_for_the_block_and_two_do_not(presses, finishes):
    finished = False
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        for _ in range(presses):
            signal.raise_signal(signal.SIGINT)
        finished = True
    assert finished == finishes
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
