"""Numbers as tables spell them: with a decimal point or comma, and marks between thousands."""

import re
from collections.abc import Iterable
from decimal import Decimal

_SPACED_THOUSANDS = re.compile(r"[-+]?[0-9]{1,3}([\s'’][0-9]{3})+([.,][0-9]*)?")
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:([.,])[0-9]*)?|([.,])[0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
# Most cells: digits, and a point that cannot mark thousands.
_OBVIOUS = re.compile(r"-?[0-9]+(\.(?:[0-9]{1,2}|[0-9]{4,}))?")
_BOOKKEEPING_NEGATIVE = re.compile(r"\(([0-9][0-9.,]*)\)|([0-9][0-9.,]*)-")
# The minus sign, and the full-width forms of East Asian keyboards.
_TO_ASCII = {ord("−"): ord("-")} | {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_OTHER_MARK = {".": ",", ",": "."}


class NumberReader:
    """Reads the numbers of one table. Its other numbers and its delimiter settle what `1,234` means."""

    def __init__(self, texts: Iterable[str], delimiter: str | None) -> None:
        decimal_marks: set[str] = set()
        self._thousands_marks: set[str] = set()
        for text in texts:
            if obvious := _OBVIOUS.fullmatch(text):
                if obvious[1]:
                    decimal_marks.add(".")
                continue
            text = _tidy(text)
            if _EITHER_WAY.fullmatch(text):
                continue
            if plain := _PLAIN.fullmatch(text):
                decimal_marks.update(plain[1] or plain[2] or "")
            elif grouped := _GROUPED.fullmatch(text):
                self._thousands_marks.add(grouped[1])
                decimal_marks.add(_OTHER_MARK[grouped[1]])
        if decimal_marks == {"."}:
            self._thousands_marks.add(",")
        # Spreadsheets write semicolons where the comma is taken by the decimals.
        decimal_marks = decimal_marks or {"," if delimiter == ";" else "."}
        self._decimal_mark = decimal_marks.pop() if len(decimal_marks) == 1 else None

    def read(self, text: str, *, power_of_ten: int = 0) -> float:
        """The number times a power of ten, rounded once. A ValueError holds the remedy."""
        if not power_of_ten and _OBVIOUS.fullmatch(text):
            return float(text)
        text = _tidy(text)
        if either := _EITHER_WAY.fullmatch(text):
            text = self._settle(text, either[1])
        elif not _PLAIN.fullmatch(text):
            grouped = _GROUPED.fullmatch(text)
            if not grouped:
                raise ValueError("give a plain number such as 12.5, without a unit")
            text = text.replace(grouped[1], "")
        text = text.replace(",", ".")
        try:
            return float(Decimal(text).scaleb(power_of_ten) if power_of_ten else text)
        except ArithmeticError:
            raise ValueError("give a finite number") from None

    def _settle(self, text: str, mark: str) -> str:
        whole = text.replace(mark, "")
        if mark == self._decimal_mark:
            return text
        if self._decimal_mark and mark in self._thousands_marks:
            return whole
        raise ValueError(
            f"its {mark!r} may mark thousands or decimals; write {whole} or {text}0, whichever is meant"
        )


def _tidy(text: str) -> str:
    text = text.translate(_TO_ASCII).removesuffix("%").strip()
    if negative := _BOOKKEEPING_NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    if _SPACED_THOUSANDS.fullmatch(text):
        text = re.sub(r"[\s'’]", "", text)
    return text
