"""The simulations behind the manual's tables. Run ``python -m docs.replication --help``.

published.csv holds the figures printed in Walsh, Jentsch and Hossain (2021, Tables 1 to 3) and
Ferman (2018, Tables 1 to 5), in their eight columns.
"""
