"""Takes out noise by wavelet shrinkage.

Objective: the least squared distance from the motion under the noise.
Constraint: what stands out from the noise stays, however brief. So an impact keeps its corner,
which a low-pass filter would round off.
Method: translation-invariant shrinkage (Coifman and Donoho's cycle spinning). Each coefficient of
the stationary wavelet transform is scaled by how far the power around it exceeds the noise's.
"""

import numpy as np
import pywt
from scipy import ndimage, signal

from ..arrays import Floats
from ..quality.signals import noise_of

WAVELET = "db3"  # Short, so that it does not ring around an impact.
LOWEST_HERTZ = 2.0  # Anything slower is left alone.
# By a band's lowest frequency: the power, in multiples of the noise's, up to which it is taken out.
# The faster the band, the rarer is true motion in it.
HERTZ, THRESHOLDS = (2, 4, 8, 15), (2.0, 2.5, 4.0, 5.0)
# Noise also shows from one frame to the next, if only by this many times less. Where it does not,
# what looks like noise is fast motion, or is left from an earlier clean-up.
SMOOTH = 10
PEAK_SHARE, PEAK_SECONDS = 0.3, 0.3  # A blink rises by this share of the range, and is this brief.
QUIET = 2e-5  # Noise under this is the rounding of numbers in a file.
END_SECONDS = 0.05  # Where the take ends is told from a straight line through this much.


def denoised(path: Floats, fps: float, strength: float = 1.0) -> Floats:
    """Take out of a path (components, frames) `strength` times the noise that is found in it.

    It is taken along its principal axes, so that a hinge's noise stays apart from its motion.
    """
    steps = np.diff(path)
    axes = np.linalg.eigh(steps @ steps.T)[1]
    components = axes.T @ path
    from_frame_to_frame = noise_of(components[None], fps, lag_seconds=0)
    measured = noise_of(components[None], fps)
    is_motion = measured > SMOOTH * strength * from_frame_to_frame
    levels = strength * np.where(is_motion, from_frame_to_frame, measured)
    noisy = levels > QUIET
    if not noisy.any():
        return path
    scale = levels[noisy, None]
    components[noisy] = scale * _shrunk(components[noisy] / scale, fps)
    return axes @ components


def denoised_property(curve: Floats, fps: float, strength: float) -> Floats:
    """Denoise one value (frames,) such as a shape key's, whose extremes have a meaning.

    It stays within its range, rests where it rested, and reaches its brief peaks, so that a blink
    still closes.
    """
    result = denoised(curve[None], fps, strength)[0]
    least = max(PEAK_SHARE * np.ptp(curve), 8 * noise_of(curve[None, None], fps)[0])
    for sign in (1, -1):
        peaks = signal.find_peaks(sign * curve, prominence=least, width=(0, PEAK_SECONDS * fps))[0]
        lost = np.zeros(len(curve))
        lost[peaks] = np.maximum(sign * (curve - result)[peaks], 0)
        result = result + sign * ndimage.convolve1d(
            lost, signal.windows.hann(2 * _reach(fps) + 3)[1:-1]
        )
    rests = ndimage.binary_opening(np.diff(curve) == 0, np.ones(_reach(fps) + 1))
    rests = np.append(rests, False) | np.append(False, rests)
    return np.where(rests, curve, np.clip(result, curve.min(), curve.max()))


def _reach(fps: float) -> int:
    return max(round(END_SECONDS * fps), 1)


def _shrunk(signals: Floats, fps: float) -> Floats:
    """Signals (count, frames), whose noise has a power of 1."""
    depth, frames = max(round(np.log2(fps / (2 * LOWEST_HERTZ))), 1), signals.shape[1]
    margin = 4 * 2**depth
    extended = _extended(signals, margin, margin + -frames % 2**depth, fps)
    slow, *bands = pywt.swt(extended, WAVELET, depth, trim_approx=True)
    for level, band in zip(range(depth, 0, -1), bands, strict=True):
        threshold = np.interp(fps / 2 ** (level + 1), HERTZ, THRESHOLDS)
        power = ndimage.gaussian_filter1d(band**2, 2 ** (level - 1))
        band *= 1 - (threshold / np.maximum(power, threshold)) ** 2
    return pywt.iswt([slow, *bands], WAVELET)[:, margin : margin + frames]


def _extended(signals: Floats, before: int, after: int, fps: float) -> Floats:
    """Mirrored through each end, so that position and velocity carry on."""
    count = int(np.clip(END_SECONDS * fps, 3, signals.shape[1]))
    weights = np.linalg.pinv(np.vander(np.arange(count), 2))[1]
    first, last = signals[:, :count] @ weights, signals[:, ::-1][:, :count] @ weights
    extended = np.pad(signals, ((0, 0), (before, after)), mode="reflect")
    extended[:, :before] = 2 * first[:, None] - extended[:, :before]
    extended[:, -after:] = 2 * last[:, None] - extended[:, -after:]
    return extended
