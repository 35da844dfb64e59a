"""On Windows, skips each test that uses something which Windows lacks.

A test uses what its own code names, and what is named by the fixtures, helpers and constants of its file that it uses.
Where the code does not show the need, mark the test `unix`.
"""

import ast
import re
from functools import cache

import pytest

LACKING = {
    "a pty": r"\bopenpty\b|\btermios\b|\btty\.|--link\b",
    "a port's descriptor": r"\bselect\.select\b|\.write_if_quiet\(|assert driver\.begin_apply\(",
    "Unix sockets": r"ipc://|AF_UNIX|NOTIFY_SOCKET",
    "Unix signals": r"\bSIG(HUP|KILL|STOP|CONT)\b|\.send_signal\(|\.terminate\(|\bos\.kill\(",
    "a Unix shell": r"'(sh|bash)'|\['(echo|printf)'|-- (echo|true)\b",
    "a compiler": r"\bcompile_c\(|'c\+\+'",
    "Unix files": r"/(proc|dev)\b|\bfcntl\b|symlink|chmod|st_mode|mkfifo|\bgete?uid\b",
    "resource limits": r"\bresource\.[gs]et|\bresource\.prlimit",
}


def skip_what_windows_lacks(items):
    for item in items:
        code = code_used_by(item.originalname, definitions(item.path)) + repr(getattr(item, "callspec", ""))
        if item.get_closest_marker("unix"):
            item.add_marker(pytest.mark.skip("needs Unix"))
        for what, pattern in LACKING.items():
            if re.search(pattern, code):
                item.add_marker(pytest.mark.skip(f"needs {what}"))


@cache
def definitions(path):
    """The code of each name that the file defines. A test's marks are left out, as its parameters count one by one."""
    found = {}
    for node in ast.parse(path.read_bytes()).body:
        if isinstance(node, ast.Assign):
            found[ast.unparse(node.targets[0])] = node.value
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            node.decorator_list = []
            found[node.name] = node
    return found


def code_used_by(test, defined):
    used = [test]
    for name in used:  # It grows as we go.
        for node in ast.walk(defined[name]):
            other = getattr(node, "id", None) or getattr(node, "arg", None)
            if other in defined and other not in used:
                used.append(other)
    return "\n".join(ast.unparse(defined[name]) for name in used)
