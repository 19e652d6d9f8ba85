"""What a real camera does to a clean rendering: blur, glare, exposure, noise and compression."""

import cv2
import numpy as np
from numpy.random import Generator

LUMA = np.array([0.299, 0.587, 0.114])
_MAX_STREAK = 14.0  # pixels


def degrade(rng: Generator, images: np.ndarray) -> np.ndarray:
    """(N, H, W, 3) RGB uint8 frames as one random camera would record them. Nothing moves."""
    saturation = 0.0 if rng.random() < 0.25 else rng.uniform(0.3, 1.2)
    mixing = saturation * np.eye(3)[rng.permutation(3)] + (1 - saturation) * LUMA
    mixing *= np.exp(rng.normal(0.05, 0.25))
    gamma = np.exp(rng.normal(-0.05, 0.2))
    flicker = rng.choice([0.02, 0.08, 0.25])
    shake = rng.choice([0, 0, 0.4, 1]) * _MAX_STREAK
    softness = rng.choice([0, 0, 0.6, 1.2])
    sharpening = rng.uniform(0.3, 1.2) if rng.random() < 0.4 else 0.0
    noise = np.exp(rng.uniform(np.log(0.4), np.log(6)))
    quality = int(rng.integers(40, 96)) if rng.random() < 0.4 else None
    glares = rng.random() < 0.25

    frames = []
    for image in images:
        gains = np.exp(rng.normal(0, flicker) + rng.normal(0, flicker / 5, (3, 1)) * saturation)
        frame = cv2.transform(image.astype(np.float32), gains * mixing)
        if glares:
            frame += _glare(rng, *frame.shape[:2])
        if shake:
            frame = cv2.filter2D(frame, -1, _streak(rng, shake * rng.random()))
        if softness:
            frame = cv2.GaussianBlur(frame, (0, 0), softness * rng.uniform(0.5, 1.3))
        grain = rng.random((*frame.shape[:2], 3 if saturation else 1), np.float32) - 0.5
        frame += grain * np.float32(noise * np.sqrt(12))
        if sharpening:
            frame = cv2.addWeighted(frame, 1 + sharpening, cv2.GaussianBlur(frame, (5, 5), 1), -sharpening, 0)
        curve = 255 * np.linspace(0, 1, 256) ** (gamma * np.exp(rng.normal(0, flicker / 3)))
        frame = cv2.LUT(cv2.convertScaleAbs(np.maximum(frame, 0)), curve.round().astype(np.uint8))
        frames.append(frame if quality is None else _compress(frame, quality))
    return np.stack(frames)


def _glare(rng: Generator, height: int, width: int) -> np.ndarray:
    """(H, W, 1) soft patch of light that does not follow the scene."""
    rows, columns = (
        np.exp(-(((np.arange(side) - rng.uniform(0, side)) / (side * rng.uniform(0.05, 0.5))) ** 2))
        for side in (height, width)
    )
    return (rng.uniform(0, 100) * np.outer(rows, columns))[..., None].astype(np.float32)


def _streak(rng: Generator, length: float) -> np.ndarray:
    """A motion-blur kernel. It is symmetric about its centre, which keeps the true flow true."""
    radius = int(length / 2) + 1
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    angle = rng.uniform(0, np.pi)
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    kernel = np.clip(length / 2 + 1 - np.abs(along), 0, 1) * np.clip(1 - np.abs(across), 0, 1)
    return (kernel / kernel.sum()).astype(np.float32)


def _compress(frame: np.ndarray, quality: int) -> np.ndarray:
    _, encoded = cv2.imencode(".jpg", frame, [cv2.IMWRITE_JPEG_QUALITY, quality])
    return np.asarray(cv2.imdecode(encoded, cv2.IMREAD_COLOR))
