"""From a file's bytes to its text."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from proxkit.cli._messages import Refusal, folded, note, quoted

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKED = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949)]
_CODE_PAGES.append("cp950")
_SAMPLE_BYTES = 1 << 16

BYTE_ORDER_MARK = "\ufeff"

_FIELD = re.compile(rb'[^,;\t\r\n"]+')
# What other code pages look like in cp1252: runs of accented letters, and signs inside words.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{3}|[^\x00-\x7f]{4}|[£¥¹¼½¾³¯¿¡¦¨¬±¶¸ƒ†‡ˆ‰˜Ÿ][a-zà-ÿ]|[a-zà-ÿ][¥¹¼¾¿¦¨¬¶¸Ÿ]"
    r"|(?<![A-Za-zÀ-ÿ])[À-ÿ]{2}(?![A-Za-zÀ-ÿ])|[ÐÞðþ]|[šžý].*[øìèù]|[øìèù].*[šžý]"
)
# Latin code pages differ in a few letters, which is too little for statistics on a table's labels.
_ALPHABETS = [
    ("cp1252", "áæðéíóöúýþ"),  # Icelandic
    ("cp1250", "ąćęłńóśźż"),  # Polish
    ("cp1250", "áäčďéěíĺľňóôŕřšťúůýž"),  # Czech and Slovak
    ("cp1250", "čćđšž"),  # Croatian
    ("cp1250", "ăâîşţ"),  # Romanian
    ("cp1254", "âçğıİîöşûü"),  # Turkish
    ("cp1257", "āąčēėęģīįķļņšūųž"),  # Latvian and Lithuanian
]


def decode(data: bytes, path: Path, given: str | None, wanted: Sequence[str]) -> tuple[str, str]:
    """Return the text, with its byte-order mark if any, and the encoding that restores the bytes.

    `wanted` holds column names that should occur in it.
    """
    encoding = _marked(data) or given or _unmarked_utf16(data)
    if encoding is None and b"\0" in data:
        raise _binary(path, data.count(b"\n", 0, data.index(b"\0")) + 1)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding is not None or _is_partly_utf8(data):
            raise Refusal(
                f"line {line} of {path} is not valid {encoding or 'UTF-8, as other lines are'}; "
                "save the file again as UTF-8, or name its encoding with --encoding"
            ) from None
        encoding = _code_page(data, path, wanted)
        text = data.decode(encoding)
    if "\0" in text:
        raise _binary(path, text.count("\n", 0, text.index("\0")) + 1)
    encoding = codecs.lookup(encoding or "utf-8").name
    return text, encoding.removesuffix("-sig")


def _binary(path: Path, line: int) -> Refusal:
    return Refusal(
        f"line {line} of {path} holds a NUL character, so it is damaged or is not a CSV, TSV or "
        "xlsx table"
    )


def _marked(data: bytes) -> str | None:
    return next((name for name in _MARKED if data.startswith(BYTE_ORDER_MARK.encode(name))), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and separators have a zero byte each, always on the same side."""
    head = data[:_SAMPLE_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(odd - even) <= len(head) / 8:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _foreign_fields(data: bytes) -> list[bytes]:
    """Return a sample of the distinct fields that are not ASCII."""
    fields: dict[bytes, None] = {}
    for line in data.splitlines():
        if not line.isascii():
            fields.update((field, None) for field in _FIELD.findall(line) if not field.isascii())
            if len(fields) > 1000:
                break
    return list(fields)


def _is_partly_utf8(data: bytes) -> bool:
    # One field in many of a two-byte code page is valid UTF-8 by chance.
    fields = _foreign_fields(data)
    return 3 * sum(_decoded(field, "utf-8") is not None for field in fields) > len(fields)


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


def _code_page(data: bytes, path: Path, wanted: Sequence[str]) -> str:
    """Pick a Windows code page. No file says which it has, so the choice is always reported."""
    fields = _foreign_fields(data)
    sample = b"\n".join(fields)
    texts = {page: text for page in _CODE_PAGES if (text := _decoded(sample, page)) is not None}
    if names := {folded(name) for name in wanted if not name.isascii()}:
        spelled = {
            page: text for page, text in texts.items() if names & {*map(folded, text.split("\n"))}
        }
        texts = spelled or texts
    page: str | None
    if len(texts) == 1:
        (page,) = texts
    elif "cp1252" in texts and not _NOT_WESTERN.search(texts["cp1252"]):
        page = "cp1252"
    else:
        page = _by_alphabet(texts) or _likeliest(sample, list(texts))
    if page is None or _decoded(data, page) is None:
        raise Refusal(
            f"{path} is not UTF-8, and its code page is unclear; name it with --encoding, "
            "such as --encoding cp1252"
        )
    note(
        f"{path} is not UTF-8 and was read as {page}, which gives "
        f"{quoted(fields[0].decode(page, 'replace'))}; if that is wrong, pass --encoding"
    )
    return page


def _by_alphabet(texts: dict[str, str]) -> str | None:
    for page, letters in _ALPHABETS:
        foreign = {letter for letter in texts.get(page, "") if not letter.isascii()}
        is_latin = re.search("[A-Za-z]", texts.get(page, ""))
        if is_latin and foreign <= set(letters + letters.upper() + "€°µ–"):
            return page
    return None


def _likeliest(sample: bytes, pages: list[str]) -> str | None:
    import charset_normalizer

    best = charset_normalizer.from_bytes(sample, cp_isolation=pages).best() if pages else None
    return None if best is None else best.encoding
