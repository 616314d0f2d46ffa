"""`analyse`, which explains why the darts miss.

`sources.py` turns the user's input into sets of throws, and `findings.py` measures each set. The
findings are then shown by `page.py`, `figures.py` and `tables.py`.

The advice on where to aim needs only hits. `group.py` fits them, `score_map.py` scores every aim,
and `aim.py` picks the best, which `aim_page.py` and `aim_figure.py` show.
"""
