"""Small recordings on disk, for the tests of the readers and the commands."""

import contextlib
import functools
import http.server
import threading
from fractions import Fraction

import av
import numpy as np
from PIL import Image

WIDTH, HEIGHT = 40, 30
LINE = "50 51 19.5 14.5"
EUROC_SENSOR = """\
# A camera.
sensor_type: camera
T_BS:
  cols: 4
  rows: 4
  data: [0.0, -1.0, 0.0, 0.5,
         1.0, 0.0, 0.0, {y},
         0.0, 0.0, 1.0, 0.25,
         0.0, 0.0, 0.0, 1.0]
resolution: [40, 30]
camera_model: pinhole
intrinsics: [{fx}, 51, 19.5, 14.5] #fu, fv, cu, cv
distortion_model: radial-tangential
distortion_coefficients: [-0.28, 0.07, 0.0002, 1e-05]
"""
KITTI_CALIB = """\
P0: 5.0e+01 0 19.5 0 0 51 14.5 0 0 0 1 0
P1: 5.0e+01 0 19.5 -25 0 51 14.5 0 0 0 1 0
P2: 5.0e+01 0 19.5 5 0 51 14.5 0 0 0 1 0
P3: 5.0e+01 0 19.5 -15 0 51 14.5 0 0 0 1 0
Tr: 1 0 0 0 0 1 0 0 0 0 1 0
"""


def write(path, content):
    """Text, bytes, or an array as an image or .npy file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_bytes(content.encode())
    elif isinstance(content, bytes):
        path.write_bytes(content)
    elif path.suffix == ".npy":
        np.save(path, content)
    else:
        Image.fromarray(content).save(path)
    return path


def flat(value, dtype=np.uint8, size=(WIDTH, HEIGHT)):
    return np.full(size[::-1], value, dtype)


def write_frames(folder, names, first=0, dtype=np.uint8):
    """Flat pictures whose values count up from `first`, so that a test can tell which is which."""
    if isinstance(names, int):
        names = [f"{number:06d}.png" for number in range(names)]
    for value, name in enumerate(names, start=first):
        write(folder / name, flat(value, dtype))
    return folder


def values(frames, part="image"):
    arrays = [getattr(frame, part) for frame in frames]
    return [None if array is None else array.flat[0].item() for array in arrays]


def write_video(path, images, milliseconds=None, rotation=0, codec="libx264", options=None):
    """`rotation` is the anticlockwise turn that a player must apply."""
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate=25, options={"crf": "10"} if codec == "libx264" else {})
        stream.height, stream.width = images[0].shape[:2]
        stream.codec_context.time_base = Fraction(1, 1000)
        if rotation:
            stream.set_display_rotation(rotation)
        for index, image in enumerate(images):
            frame = av.VideoFrame.from_ndarray(image, "gray" if image.ndim == 2 else "rgb24")
            frame.pts, frame.time_base = (
                milliseconds[index] if milliseconds else 40 * index,
                Fraction(1, 1000),
            )
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


@contextlib.contextmanager
def serving(folder):
    """A web server on loopback: its address, and the list of the paths that it was asked for."""
    asked = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=folder)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", asked
        finally:
            server.shutdown()
