"""CSV and its relatives, as spreadsheets and loggers save them.

``layout`` finds the columns, by ``top`` and ``aligned``. ``reader`` cuts a file into blocks between
its rows, and ``fields`` splits a block's rows.
"""
