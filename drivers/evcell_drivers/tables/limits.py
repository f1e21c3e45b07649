"""The sizes beyond which a table is refused."""

MAX_BYTES = 16 << 30
MAX_COLUMNS = 16_384  # a worksheet's
MAX_LINE_CHARS = 1 << 20
MAX_TITLE_ROWS = 1000  # above the header
MAX_ROWS = 2_000_000_000  # that a binary file may declare
MAX_WHOLE_ROWS = 200_000  # of a table that is held in memory
MAX_WHOLE_BYTES = 256 << 20

MAX_SHEET_ROWS = 1 << 20
MAX_UNZIPPED_BYTES = 2 << 30
MAX_UNZIPPED_HELD_BYTES = 64 << 20  # a workbook's strings and styles, which are read whole
MAX_ZIP_RATIO = 100  # a sheet of real readings packs about 10 to 1


def say_bytes(count: int) -> str:
    return f"{count >> 30} GiB" if count >> 30 else f"{count >> 20} MiB"
