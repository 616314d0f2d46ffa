"""`compare`: a fair race between learning methods on any problem. The study is built on it.

`runs.py`, `race.py`, `gradients.py` and `step_rules.py` serve both. The names of jobs, the keys of
their records and the strings given to `derived_seed` belong to the stored formats, and cannot
change.
"""

import oche.videos  # noqa: F401  (it must be the first to import matplotlib)
