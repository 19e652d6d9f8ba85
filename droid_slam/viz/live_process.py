"""The live viewer's own process: it shows the results that `LiveViewer` pickles to its standard input."""

import os
import pickle
import queue
import sys
import threading

from droid_slam.result import Result
from droid_slam.viz.window import Window


def _receive(results: "queue.Queue[Result]") -> None:
    try:
        # Not sys.stdin: a thread that waits on it would hold its lock when the interpreter exits.
        with open(sys.stdin.fileno(), "rb", closefd=False) as pipe:
            while True:
                results.put(pickle.load(pipe))
    finally:
        os._exit(0)  # the run is over, or was killed


def main() -> None:
    if hasattr(os, "nice"):
        os.nice(5)  # tracking comes first
    results: queue.Queue[Result] = queue.Queue(maxsize=1)
    threading.Thread(target=_receive, args=(results,), daemon=True).start()
    Window().run(lambda: None if results.empty() else results.get())


if __name__ == "__main__":
    main()
