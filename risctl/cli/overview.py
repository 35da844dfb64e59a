"""`risctl --help`: the commands by task, each with its whole summary."""

from typing import Any

from typer.core import TyperGroup

TASKS = {
    "Set up": ("demo", "init", "ports", "profile", "check", "run", "identify", "calibrate", "keygen"),
    "Watch and control a running daemon": ("web", "status", "watch", "push", "hold", "resume", "reload"),
    "Focus and measure": ("feed", "meter", "track", "sound", "fit", "steer", "codebook", "sweep"),
    "Work with logs and recordings": ("replay", "export", "generate", "analyze"),
    "Test without hardware": ("emulate", "compare", "conformance"),
}


class Overview(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for task, names in (TASKS if ctx.parent is None else {"Commands": tuple(self.commands)}).items():
            with formatter.section(task):
                found = [(name, self.commands[name].help or "") for name in names if name in self.commands]
                formatter.write_dl([(name.ljust(width), _first_sentence(text)) for name, text in found])


def _first_sentence(text: str) -> str:
    return " ".join(text.partition("\n\n")[0].split()).partition(". ")[0].removesuffix(".") + "."
