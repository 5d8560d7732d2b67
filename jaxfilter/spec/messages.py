"""Messages that keep their cause, their remedy and the options that they name as data.

A message reads as Python's user would want it. Another interface, such as the command line,
spells the same terms in its own way, and never has to search the text.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self


@dataclasses.dataclass(frozen=True)
class Option:
    """Something that a user can set.

    Attributes:
        owner: The class or function that takes it, such as "Integrator" or "fit".
        name: Its keyword there.
        value: The value that the message proposes, if any.
        text: How the message spells it; by default the name in backticks.
    """

    owner: str
    name: str
    value: Any = None
    text: str | None = None

    def __str__(self) -> str:
        return self.text or f"`{self.name}`"


@dataclasses.dataclass(frozen=True)
class Instant:
    """A time on the model's clock."""

    time: float

    def __str__(self) -> str:
        return f"t = {self.time:.12g}"


class Message(str):
    """`template.format(*terms)`. A term is an `Option`, an `Instant`, a `Message` or plain text."""

    template: str
    terms: tuple[Any, ...]

    def __new__(cls, template: str, *terms: Any) -> Self:
        message = super().__new__(cls, template.format(*terms))
        message.template, message.terms = template, terms
        return message

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.template, *self.terms

    def spelt(self, spell: Callable[[Option | Instant], str]) -> str:
        """The text, with each option and instant as `spell` gives it."""

        def text(term: Any) -> Any:
            if isinstance(term, Message):
                return term.spelt(spell)
            return spell(term) if isinstance(term, Option | Instant) else term

        return self.template.format(*map(text, self.terms))


class Diagnosis(Message):
    """What went wrong, and what to do about it. Pass it to any exception or warning."""

    cause: str
    remedy: str

    def __new__(cls, cause: str, remedy: str) -> Self:
        diagnosis = super().__new__(cls, "{} {}", cause, remedy)
        diagnosis.cause, diagnosis.remedy = cause, remedy
        return diagnosis

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.cause, self.remedy
