"""A setting's table for a paper. It needs the package booktabs."""

from fl_geomedian.experiments.report.summary import Cell, Setting

_ESCAPES = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # or it would be read as an option of the line break before it
    "*": "{*}",
    "±": r"$\pm$",
}


def latex_table(setting: Setting) -> str:
    """A row for each attack, and the worst case. The best in a row is bold."""
    defences, worst = setting.defences, setting.worst_cases()
    heads = [r"\shortstack{" + _text(name).replace("+", r"+\\") + "}" for name in defences]
    rows = [_row(a, [setting.cells.get((a, d)) for d in defences]) for a in setting.attacks]
    rates = [f"{setting.rate(defence):g}" for defence in defences]
    lines = [
        f"% Test accuracy in per cent: {_text(setting.title)}",
        r"\begin{tabular}{l" + "c" * len(defences) + "}",
        r"\toprule",
        " & ".join(["Attack", *heads]) + r" \\",
        r"\midrule",
        *rows,
        r"\midrule",
        _row("Worst case", [worst[defence][1] for defence in defences]),
        *[" & ".join(["Learning rate", *rates]) + r" \\"] * bool(setting.rates),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _row(name: str, cells: list[Cell | None]) -> str:
    best = max(0, *(round(cell.score, 1) for cell in cells if cell))
    texts = [_text(cell.text) if cell else "" for cell in cells]
    for k, cell in enumerate(cells):
        if cell and round(cell.score, 1) == best:
            texts[k] = rf"\textbf{{{texts[k]}}}"
    return " & ".join([_text(name), *texts]) + r" \\"


def _text(text: str) -> str:
    return "".join(_ESCAPES.get(sign, sign if sign.isprintable() else " ") for sign in text)
