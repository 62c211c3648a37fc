"""The same settings, as each front end spells them."""

from kinepack.core import KinepackError, Settings
from kinepack.core.methods import resolve

# Each option as Python, the command line and the operator spell it.
OPTIONS = {
    "none": ({}, "", {}),
    "tolerance": ({"tolerance": "2mm"}, "--tolerance 2mm", {"tolerance": 0.002}),
    "keep": ({"keep": 0.25}, "--keep 25%", {"keep": 25}),
    "ratio": ({"ratio": 12}, "--ratio 12", {"ratio": 12}),
    "effort": ({"effort": "fast"}, "--effort fast", {"effort": "FAST"}),
    "contacts": ({"contacts": False}, "--no-contacts", {"contacts": False}),
    "cleanup": ({"foot_cleanup": False}, "--no-foot-cleanup", {"foot_cleanup": False}),
    "range": (
        {"frame_range": (3, 9)},
        "--frames 3:9",
        {"use_frame_range": True, "frame_start": 3, "frame_end": 9},
    ),
    "kept": ({"keep_frames": [5]}, "--keep-frames 5", {"keep_frames": "5"}),
    "coder": ({"coder": "base"}, "--coder base", {"coder": "BASE"}),
    "sampling": ({"sampling": "fixed"}, "--sampling fixed", {"sampling": "FIXED"}),
    "spline": ({"interpolation": "spline"}, "--interpolation spline", {"interpolation": "SPLINE"}),
    "sync": ({"sync": "pose"}, "--sync pose", {"sync": "POSE"}),
    "handles": ({"handles": "auto"}, "--handles auto", {"handles": "AUTO"}),
    "target": ({"target": "web"}, "--target web", {"target": "WEB"}),
}


def spellings(method, option):
    """A method that cannot do without a ratio gets one, unless the option is another aim."""
    keywords, flags, arguments = OPTIONS[option]
    if method == "wavelet-perceptual" and option not in ("tolerance", "keep", "ratio"):
        return keywords | {"ratio": 12}, flags + " --ratio 12", arguments | {"ratio": 12}
    return keywords, flags, arguments


def from_python(method, keywords):
    """The settings that the method is given, or the refusal."""
    try:
        return resolve(Settings(method=method, **keywords))
    except KinepackError as error:
        return str(error)


def said(settings):
    return (
        [settings]
        if isinstance(settings, str)
        else [note.removeprefix("Not used: ") for note in settings.notes]
    )
