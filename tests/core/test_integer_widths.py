import ast
from pathlib import Path

import kinepack.core


def test_no_integer_array_takes_the_width_of_the_platform():
    """With NumPy 1 on Windows, an array of `int` has 32 bits, and overflows without a word."""
    found = []
    for path in Path(kinepack.core.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(call, ast.Call) and isinstance(call.func, ast.Attribute):
                given = [*call.args, *(keyword.value for keyword in call.keywords)]
                is_plain = any(isinstance(each, ast.Name) and each.id == "int" for each in given)
                if is_plain and (call.func.attr == "astype" or ast.unparse(call).startswith("np.")):
                    found.append(f"{path}:{call.lineno}")
    assert not found, "write np.int64"
