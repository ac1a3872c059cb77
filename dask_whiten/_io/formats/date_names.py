"""The dates in the names of files or bands, spelled as products spell them."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from ..options import ReadOptions, spell

_YEAR = r"(?P<year>(?:19|20)\d\d)"
_MONTH, _DAY, _DAY_OF_YEAR = r"(?P<month>\d\d)", r"(?P<day>\d\d)", r"(?P<day_of_year>\d{3})"
_APART = r"(?P<mark>[-_./])"
# A number with a letter behind it is no part of a date, as the 10 of 2020_01_10m is not.
_END = r"(?![^\W_])"
_NO_MORE_NUMBERS = rf"(?![-_./]\d+{_END})"
_SIXTY = r"[0-5]\d"
_CLOCK = re.compile(
    rf"(?:T|(?:[-_. ]|-S)(?=\d\d(?:[-:.]?\d\d){{1,2}}(?:Z|UTC|{_END})))?"
    rf"(?P<hour>[01]\d|2[0-3])(?:[-:._]?(?P<minute>{_SIXTY})(?:[-:._]?(?P<second>{_SIXTY}))?)?(?!\d)"
)
_CLOCK_OR_END = r"(?=(?:\d\d){0,3}(?!\d))"
_COUNTER = re.compile(r"[-_. ](\d{4})(?!\d)")
_DIRECTIVES = {
    **dict.fromkeys("mdHMS", r"\d{1,2}"),
    **dict.fromkeys("bB", "[A-Za-z]{3,9}"),
    **{"Y": r"\d{4}", "y": r"\d\d", "j": r"\d{1,3}"},
}
_DAYS_IN = {"day": 1, "month": 31, "year": 366}


class _Spelling(NamedTuple):
    """Hold a pattern for dates. If all of them also fit its ``rival``, they may mean that."""

    period: str
    pattern: str
    rival: str = "(?!)"
    formats: tuple[str, ...] = ()  # of the pattern and of the rival


# Where two start at the same place, the first counts.
_SPELLINGS = (
    _Spelling("day", rf"{_YEAR}{_APART}{_MONTH}(?P=mark){_DAY}(?=T|{_END})"),
    _Spelling("day", rf"(?:(?<=A)|(?<=doy)){_YEAR}{_DAY_OF_YEAR}(?=(?:\d{{6}})?(?!\d))"),
    _Spelling("day", rf"(?<=L[COETM])\d{{7}}{_YEAR}{_DAY_OF_YEAR}(?!\d)"),  # Landsat's scene ID
    _Spelling("day", rf"{_YEAR}{_MONTH}{_DAY}{_CLOCK_OR_END}"),
    _Spelling("day", rf"{_YEAR}{_DAY_OF_YEAR}(?=T\d)"),
    # Dekads and pentads are numbered within their month.
    _Spelling("day", rf"{_YEAR}{_DAY_OF_YEAR}(?!\d)", r"\d{4}(0[1-9]|1[0-2])[1-6]", ("%Y%j",)),
    _Spelling("day", rf"(?P<first>\d\d)(?P<mark>[-_.]?)(?P<second>\d\d)(?P=mark){_YEAR}(?!\d)"),
    _Spelling("month", rf"{_YEAR}[-_./]{_MONTH}{_END}{_NO_MORE_NUMBERS}"),
    _Spelling(
        "month",
        rf"{_YEAR}{_MONTH}(?!\d){_NO_MORE_NUMBERS}",
        r"\d\d(0[1-9]|1[0-2])\d\d",
        ("%Y%m", "%y%m%d"),
    ),
    _Spelling("year", rf"{_YEAR}(?!\d|k?m{_END}){_NO_MORE_NUMBERS}"),
)


class NamedDate(NamedTuple):
    """Hold the start of the day, month or year that a name states, with any time of day."""

    start: datetime
    period: str
    rest: str  # the name without it

    def holds(self, time: datetime) -> bool:
        """Say whether a time falls in the period, give or take the day between time zones."""
        return -1 <= (time - _midnight(self.start)) / timedelta(days=1) < _DAYS_IN[self.period] + 1


class _Mention(NamedTuple):
    """Hold a part of a name that is a date, in one order of day and month at least."""

    spelling: _Spelling
    match: re.Match[str]
    readings: dict[bool, datetime]  # by whether the day comes first
    end: int  # of the date and its time of day

    def without_clock(self) -> "_Mention":
        days = {order: _midnight(start) for order, start in self.readings.items()}
        return self._replace(readings=days, end=self.match.end())

    def read(self, dayfirst: bool) -> NamedDate:
        name = self.match.string
        if dayfirst not in self.readings:
            raise ValueError(
                f"{name!r} holds no date with the {'day' if dayfirst else 'month'} first. Spell "
                f"the dates alike, and say how with {spell('dayfirst', not dayfirst)}."
            )
        rest = f"{name[: self.match.start()]} {name[self.end :]}"
        return NamedDate(self.readings[dayfirst], self.spelling.period, rest)


def first_date_text(name: str, options: ReadOptions) -> str | None:
    """Return the first part of a name that looks like a date, without judging it."""
    if options.date_format is not None:
        date = _by_format(name, options.date_format)
        return date and str(date.start)
    mentions = _mentions(name)
    return name[mentions[0].match.start() : mentions[0].end] if mentions else None


def dates_in(names: Sequence[str], options: ReadOptions) -> list[NamedDate | None]:
    """Return each name's date, or None where it has none. Refuse what could mean other dates."""
    if options.date_format is not None:
        return [_by_format(name, options.date_format) for name in names]
    mentions = [_mentions(name) for name in names]
    if _are_counters([own[0] for own in mentions if own]):
        mentions = [[own[0].without_clock(), *own[1:]] if own else [] for own in mentions]
    firsts = [own[0] for own in mentions if own]
    _check_no_rival(firsts)
    dayfirst = _day_comes_first(firsts) if options.dayfirst is None else options.dayfirst
    dates = [_acquired(own, dayfirst) if own else None for own in mentions]
    _check_alike({name: date for name, date in zip(names, dates, strict=True) if date})
    return dates


def how_to_spell(example: str = "%Y%m%d") -> str:
    """Return the remedy for names whose dates are not recognised."""
    return (
        "Give the dates' spelling, with any text beside them that marks them, as in "
        f"{spell('date_format', example)}."
    )


def _by_format(name: str, date_format: str) -> NamedDate | None:
    """Find the first part of a name that a strptime format reads."""
    if not re.search("%[Yy]", date_format):
        return None
    pattern = "".join(
        _DIRECTIVES.get(part[1], ".+?") if part[1:] else re.escape(part)
        for part in re.findall("%.|.", date_format)
    )
    # strptime alone would take 2020117 for a date of eight digits.
    if re.search("%[YymdjHMS]%[YymdjHMS]", date_format):
        pattern = pattern.replace("{1,", "{")
    before = r"(?<!\d)" if date_format.startswith("%") else ""
    after = r"(?!\d)" if date_format[-2] == "%" else ""
    for match in re.finditer(f"(?={before}({pattern}){after})", name):
        try:
            start = datetime.strptime(match[1], date_format)
        except ValueError:
            continue
        return NamedDate(start, "day", f"{name[: match.start(1)]} {name[match.end(1) :]}")
    return None


def _mentions(name: str) -> list[_Mention]:
    """List the dates of a name from left to right."""
    found = [
        mention
        for spelling in _SPELLINGS
        for match in re.finditer(rf"(?<!\d){spelling.pattern}", name)
        if (mention := _mention(spelling, match))
    ]
    mentions: list[_Mention] = []
    for mention in sorted(found, key=lambda each: each.match.start()):
        if not mentions or mention.match.start() >= mentions[-1].end:
            mentions.append(mention)
    return mentions


def _mention(spelling: _Spelling, match: re.Match[str]) -> _Mention | None:
    fields = {key: int(text) for key, text in match.groupdict().items() if key != "mark"}
    clock = _CLOCK.match(match.string, match.end()) if spelling.period == "day" else None
    if clock is None and match.string[match.end() :][:1].isdigit():
        return None
    readings = {}
    for dayfirst in (True, False):
        day, month = ("first", "second") if dayfirst else ("second", "first")
        try:
            start = datetime(
                fields["year"],
                fields.get(month, fields.get("month", 1)),
                fields.get(day, fields.get("day", 1)),
            )
        except ValueError:
            continue
        start += timedelta(days=fields.get("day_of_year", 1) - 1)
        if start.year == fields["year"]:
            readings[dayfirst] = start + _time_of_day(clock)
    return _Mention(spelling, match, readings, (clock or match).end()) if readings else None


def _time_of_day(clock: re.Match[str] | None) -> timedelta:
    if clock is None:
        return timedelta()
    hours, minutes, seconds = map(int, clock.groups("0"))
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _midnight(time: datetime) -> datetime:
    return datetime.combine(time, datetime.min.time())


def _are_counters(mentions: list[_Mention]) -> bool:
    """Say whether the four digits after the dates count tiles, as _0001 and _0002 do.

    As times of day, they would be every minute from just after midnight.
    """
    found = [_COUNTER.match(each.match.string, each.match.end()) for each in mentions]
    numbers = {int(match[1]) for match in found if match}
    if not numbers or not all(found):
        return False
    is_a_run = max(numbers) - min(numbers) + 1 == len(numbers)
    return numbers == {1} or (is_a_run and len(numbers) > 1 and min(numbers) < 60)


def _check_no_rival(mentions: list[_Mention]) -> None:
    if mentions and all(re.fullmatch(each.spelling.rival, each.match[0]) for each in mentions):
        spelling, match, readings, _ = mentions[0]
        own, *others = spelling.formats
        other = f"If it is a day, the format is {others[0]!r}." if others else "If not, rename it."
        raise ValueError(
            f"The {match[0]} in {match.string!r} could be a date in more than one way. If it "
            f"starts on {readings[True]:%Y-%m-%d}, pass {spell('date_format', own)}. {other}"
        )


def _day_comes_first(mentions: list[_Mention]) -> bool:
    """Tell the order of day and month from a date that allows only one."""
    for mention in mentions:
        if len(mention.readings) == 1:
            return True in mention.readings
    for mention in mentions:
        if mention.readings[True] != mention.readings[False]:
            raise ValueError(
                f"The date in {mention.match.string!r} could have the day or the month first. "
                f"Say which with {spell('dayfirst', True)}, or false for the month."
            )
    return True


def _acquired(mentions: list[_Mention], dayfirst: bool) -> NamedDate:
    """Take the first date. A later one is the end of a period, or the date of processing."""
    chosen = mentions[0].read(dayfirst)
    for mention in mentions[1:]:
        other = mention.read(dayfirst if dayfirst in mention.readings else not dayfirst)
        is_finer = _DAYS_IN[other.period] < _DAYS_IN[chosen.period]
        is_earlier = other.period == chosen.period and other.start.date() < chosen.start.date()
        if is_finer and chosen.holds(other.start):
            chosen = other
        elif is_finer or is_earlier:
            raise ValueError(
                f"{mention.match.string!r} holds two dates, {mentions[0].match[0]} and "
                f"{mention.match[0]}, and either could be that of its values. {how_to_spell()}"
            )
    return chosen


def _check_alike(dates: dict[str, NamedDate]) -> None:
    """Refuse a year among days, and years whose names may hold a season or a month as well."""
    by_period = {date.period: name for name, date in dates.items()}
    if len(by_period) > 1:
        (period, name), (other_period, other), *_ = by_period.items()
        raise ValueError(
            f"{name!r} is named for a {period}, and {other!r} for a {other_period}. Choose the "
            f"files of one series with a glob, or rename them. {how_to_spell()}"
        )
    if "year" not in by_period:
        return
    rests: dict[datetime, set[str]] = {}
    for date in dates.values():
        rests.setdefault(date.start, set()).add(date.rest)
    everywhere = set.intersection(*rests.values())
    for name, date in dates.items():
        if date.rest not in everywhere:
            raise ValueError(
                f"{name!r} differs from other names in more than its year, so the year may not be "
                f"all of its date. {how_to_spell('%Y')}"
            )
