"""The one reader of tables: CSV, TSV, text, xlsx, MDF4 and Parquet, as people really save them.

A caller declares the columns that it wants, and gets them in its own units:

    LOG = (
        Column("time", "s", kind="time", aliases=("elapsed time", "timestamp")),
        Column("speed", "mph", aliases=("dyno speed",), unlike=("target",), blanks=True),
        Column("phase", kind="text", required=False),
    )
    with open_table(path, LOG, Options.parse(maps, settings)) as table:  # --map and --read
        for chunk in table:  # never empty, and of bounded size
            chunk["time"], chunk["speed"]  # float64
            chunk["phase"]  # str objects, if "phase" in table.found
            table.place(chunk.lines[0])  # "log.csv: line 2", to begin a message
            chunk.progress  # from 0 to 1
        table.found["speed"]  # Found(header="Dyno_Speed[km/h]", unit="km/h", number=5)
        table.notes  # what was assumed or passed over, complete after the last chunk

`read_table` gives a small table whole. Whatever is wrong or ambiguous, a table without rows
included, is an `InputError` that names the file, the place and the option that settles it.
"""

from evcell_drivers.tables.model import Chunk, Column, Found, Options
from evcell_drivers.tables.reader import Table, WholeTable, open_table, read_table

__all__ = ["Chunk", "Column", "Found", "Options", "Table", "WholeTable", "open_table", "read_table"]
