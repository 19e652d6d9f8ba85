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
        ({}, "300 None True"),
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


PROGRAM = """
import atexit, sys
from droid_slam.process import loading_pytorch, run_as_program

def main():
    atexit.register(print, "handled")
    with loading_pytorch():
        import torch
    print("torch._decomp.decompositions" in sys.modules, torch.ones(2).sum().item())
    from torch._meta_registrations import register_meta
    print("torch._decomp.decompositions" in sys.modules)
    return 3

run_as_program(main)
"""


def test_the_program_loads_shape_rules_on_demand_and_leaves_in_good_order():
    ended = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout.split()) == (3, ["False", "2.0", "True", "handled"]), ended.stderr
