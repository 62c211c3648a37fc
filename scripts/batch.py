"""Runs a kinepack command inside Blender, through the installed extension and its wheels.

blender -b --python scripts/batch.py -- compress walk.bvh -o walk.blend
"""

import importlib
import sys
import traceback

NOT_INSTALLED = (
    "kinepack: the extension is not installed in this Blender. Make its zip with scripts/build, "
    "then run: blender -c extension install-file -r user_default -e dist/ZIP"
)


def main() -> int:
    addon_utils = importlib.import_module("addon_utils")
    names = [module.__name__ for module in addon_utils.modules()]
    name = next((n for n in names if n.startswith("bl_ext.") and n.endswith(".kinepack")), None)
    if name is None:
        print(NOT_INSTALLED, file=sys.stderr)
        return 1
    if not addon_utils.check(name)[1] and not addon_utils.enable(name, default_set=True):
        print("kinepack: Blender could not enable the extension; install it again", file=sys.stderr)
        return 1
    arguments = sys.argv[sys.argv.index("--") + 1 :] if "--" in sys.argv else []
    return int(importlib.import_module(f"{name}.cli.main").main(arguments))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except Exception:  # Blender would print the traceback and exit with 0.
        traceback.print_exc()
        sys.exit(1)
