"""How the benchmarks print a figure beside its target."""


def heading(title: str) -> None:
    print(f"\n## {title}\n\n| Measure | Measured | Target | Met |\n|---|---|---|---|")


def row(measure: str, measured: str, target: str = "", met: bool | None = None) -> None:
    verdict = "" if met is None else "yes" if met else "NO"
    print(f"| {measure} | {measured} | {target} | {verdict} |", flush=True)
