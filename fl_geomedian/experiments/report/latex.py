"""Write a setting's table in LaTeX. The table needs the booktabs package."""

from fl_geomedian.experiments.report.summary import Cell, Setting

_ESCAPES = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # A bare bracket would be read as an option of the preceding line break.
    "*": "{*}",
    "±": r"$\pm$",
}


def latex_table(setting: Setting) -> str:
    """Return a table with a row for each attack and for the worst case.

    The best value in each row is bold.
    """
    defences = setting.defences
    worst = setting.worst_cases()
    heads = [r"\shortstack{" + _text(name).replace("+", r"+\\") + "}" for name in defences]
    rows = [_row(a, [setting.cells.get((a, d)) for d in defences]) for a in setting.attacks]
    rate_rows = []
    if setting.rates:
        rates = [f"{setting.rate(defence):g}" for defence in defences]
        rate_rows.append(" & ".join(["Learning rate", *rates]) + r" \\")
    lines = [
        f"% Test accuracy in per cent: {_text(setting.title)}",
        r"\begin{tabular}{l" + "c" * len(defences) + "}",
        r"\toprule",
        " & ".join(["Attack", *heads]) + r" \\",
        r"\midrule",
        *rows,
        r"\midrule",
        _row("Worst case", [worst[defence][1] for defence in defences]),
        *rate_rows,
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
