"""The plant's name and label for each id of the file."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.model.arguments import MAX_LABEL
from epictrl.model.names import KEYWORDS, MAX_NAME_LENGTH, is_noise

_ID = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


class Names:
    """An id is its own name, unless the language reserves it: then t becomes t_."""

    def __init__(self, ids: Iterable[str]) -> None:
        counts = Counter(map(checked_id, ids))
        if twice := [each for each, count in counts.items() if count > 1]:
            raise InputError(f"The id {shorten(twice[0])} is declared twice. Rename one of the two.")
        self._taken = set(counts)
        self.of = {each: each if _is_free(each) else self.fresh(each) for each in counts}
        self.titles: dict[str, str] = {}
        """What the file calls each name."""
        self.aliases: dict[str, str] = dict(self.of)
        """The name for each other way in which the user may refer to it."""

    def fresh(self, *choices: str) -> str:
        """A new name: the first choice that is free, or else the last with a mark added."""
        stem = choices[-1][: MAX_NAME_LENGTH - 10]
        marked = (f"{stem}_{count if count > 1 else ''}" for count in itertools.count(1))
        name = next(each for each in itertools.chain(choices, marked) if _is_free(each) and each not in self._taken)
        self._taken.add(name)
        return name

    def find(self, given: str, among: Collection[str], kind: str, where: str) -> str:
        """The name that the user means by a name, an id, or a title that only one has."""
        titled = [name for name in among if self.titles.get(name) == given]
        for name in (given, self.aliases.get(given), *(titled if len(titled) == 1 else ())):
            if name is not None and name in among:
                return name
        raise unknown_name(given, among, kind, where)

    def labels(self, among: Collection[str]) -> dict[str, str]:
        """Each title that says more than its name. Two that are the same are told apart by their names."""
        titles = {name: " ".join(self.titles.get(name, "").split()) or name for name in among}
        counts = Counter(titles.values())
        return {
            name: (title if counts[title] == 1 else f"{title[:90]} ({name})")[:MAX_LABEL]
            for name, title in titles.items()
            if title != name
        }


def checked_id(text: str) -> str:
    if not _ID.fullmatch(text):
        raise InputError(f"{shorten(text)} is not an SBML id. Use letters, digits and underscores.")
    return text


def _is_free(name: str) -> bool:
    return name != "t" and name not in KEYWORDS and not is_noise(name) and len(name) <= MAX_NAME_LENGTH
