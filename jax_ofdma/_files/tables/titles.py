"""What the titles of a table's columns say about them."""

import collections
import re

LABEL_TITLES = re.compile(
    r"(user|ue|name|id|index|label|antenna)s?([ _]?(id|name|index|no\.?)|\s*[/\\].*)?|unnamed: 0",
    re.IGNORECASE,
)
TONE_TITLES = re.compile(r"(subcarrier|carrier|tone|freq[a-z]*)s?([ _(]+[a-z)]+)?$", re.IGNORECASE)
_TIME = re.compile(r"time(stamp)?s?|date(time)?|epoch|seconds?|packet|pkt|frame|slot|seq(uence)?")
_METADATA = re.compile(
    r"rssi?|rsr[pq]|agc|label|class|activity|target|mac|b?ssid|noise|mcs|phase|angle|distance"
    r"|latitude|longitude|temperature|comment|id|index|idx"
)
# These could name a user or a tone, so they count only beside numbered columns.
_SHORT_METADATA = re.compile(
    r"[txyz]|ts|m?s|lat|lon|len|rate|si?nr|channel|bandwidth|freq(uency)?|mean|average|total|sum"
)
_KINDS = {
    "sinr": re.compile(r"si?nr|ci?nr"),
    "cqi": re.compile(r"cqi"),
    "other": re.compile(
        r"speed|[kmg]?bps|(bit)?rate|throughput|(tb)?size|tbs|bytes|bler|rv|rank|layers|samples"
        r"|count|mode|state|(bwp|cell|cc)(id)?|rnti|pci"
    ),
}
_PARTS = {"real": 0, "re": 0, "i": 0, "imag": 1, "imaginary": 1, "im": 1, "q": 1}


def _words(title: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|-?\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower())


def stem(title: str) -> str:
    """The title without its number."""
    return re.sub(r"[-+\d.]", "", title)


def is_time(title: str) -> bool:
    """Whether the column seems to say when a row was measured."""
    return title.lower() in ("t", "ts") or any(map(_TIME.fullmatch, _words(title)))


def kind(title: str) -> str | None:
    """ "sinr", "cqi" or "other" if the title plainly names what its column measures, else None."""
    words = _words(title)
    return next((name for name, x in _KINDS.items() if any(map(x.fullmatch, words))), None)


def _names_metadata(title: str) -> bool:
    return any(_TIME.fullmatch(word) or _METADATA.fullmatch(word) for word in _words(title))


def series(titles: list[str]) -> str | None:
    """The stem of the numbered titles, such as sc0, sc1, ..., that hold the channel."""
    counts = collections.Counter(stem(title) for title in titles if stem(title) != title)
    stems = [name for name, count in counts.most_common() if count > 1]
    return min(stems, key=_names_metadata, default=None)


def is_shuffled(titles: list[str]) -> bool:
    """Whether the titles' numbers neither rise nor fall, as when sc10 is sorted before sc2."""
    numbers = [tuple(map(int, re.findall(r"-?\d+", title))) for title in titles]
    numbers = list(dict.fromkeys(filter(None, numbers)))
    return sorted(numbers) not in (numbers, numbers[::-1])


def metadata_columns(titles: list[str]) -> set[int]:
    """The columns whose titles name something other than a channel."""
    numbered = series(titles)

    def is_short(title: str) -> bool:
        return stem(title) == title and bool(_SHORT_METADATA.fullmatch("".join(_words(title)[:1])))

    return {
        column
        for column, title in enumerate(titles)
        if stem(title) != numbered
        and (_names_metadata(title) or (numbered is not None and is_short(title)))
    }


def _complex_part(title: str) -> tuple[tuple[str, ...], int] | None:
    """The rest of a title such as "sc3_imag", and 0 for a real part or 1 for an imaginary one."""
    words = _words(title)
    found = [word for word in words if word in _PARTS]
    if len(found) != 1:
        return None
    return tuple(word for word in words if word not in _PARTS), _PARTS[found[0]]


def titled_pairs(titles: list[str]) -> list[tuple[int, int]]:
    """The places of each real part and its imaginary part."""
    places = collections.defaultdict(list)
    for place, title in enumerate(titles):
        if part := _complex_part(title):
            places[part].append(place)
    return sorted(
        pair
        for (name, is_imaginary), reals in places.items()
        if not is_imaginary
        for pair in zip(reals, places.get((name, 1), ()), strict=False)
    )


def title_line(lines: list[list[str]]) -> list[str]:
    """The one of several header lines that holds the titles, and not their units or a heading."""

    def signs(titles: list[str]) -> int:
        return bool(series(titles)) + bool(titled_pairs(titles)) + bool(metadata_columns(titles))

    return max(reversed(lines), key=signs)
