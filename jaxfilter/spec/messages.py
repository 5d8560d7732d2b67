"""Messages that keep their cause, their remedy and the options that they name as data.

A message reads as Python's user would want it. Another interface, such as the command line,
spells the same terms in its own way, and never has to search the text.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self


@dataclasses.dataclass(frozen=True)
class Option:
    """Something that a user can set or call.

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
        return f"`{self.name}`" if self.text is None else self.text


@dataclasses.dataclass(frozen=True)
class Instant:
    """A time on the model's clock."""

    time: float

    def __str__(self) -> str:
        return f"t = {self.time:.12g}"


class Message(str):
    """`template.format(*terms)`. A term is an `Option`, an `Instant`, a `Message` or any value.

    Adding text with `+` keeps the terms. An f-string or `str.join` gives plain text without them.
    """

    template: str
    terms: tuple[Any, ...]

    def __new__(cls, template: str, *terms: Any) -> Self:
        terms = tuple(message_of(term) if isinstance(term, Exception) else term for term in terms)
        message = super().__new__(cls, template.format(*terms))
        message.template, message.terms = template, terms
        return message

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.template, *self.terms

    def __add__(self, other: str) -> "Message":
        return Message("{}{}", self, other)

    def __radd__(self, other: str) -> "Message":
        return Message("{}{}", other, self)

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

    def __new__(cls, cause: str, remedy: str = "") -> Self:
        diagnosis = super().__new__(cls, "{} {}" if remedy else "{}", cause, remedy)
        diagnosis.cause, diagnosis.remedy = cause, remedy
        return diagnosis

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.cause, self.remedy

    def after(self, opening: str) -> "Diagnosis":
        """The same diagnosis, with `opening` in front of its cause."""
        return Diagnosis(opening + self.cause, self.remedy)


def message_of(error: BaseException) -> str:
    """What an exception or a warning says. Unlike `str`, this keeps a `Message` whole."""
    held = getattr(error, "diagnosis", error.args[0] if len(error.args) == 1 else None)
    return held if isinstance(held, Message) else str(error)
