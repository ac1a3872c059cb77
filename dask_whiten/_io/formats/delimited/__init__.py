"""CSV and its relatives, as spreadsheets and loggers save them.

``layout`` finds the columns, by ``top``, ``header`` and ``aligned``. ``blocks`` cuts between rows,
``fields`` splits a block's rows, and ``reader`` joins these steps.
"""
