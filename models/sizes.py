"""Sizes beyond which input is refused before anything is allocated."""

MEGABYTE = 2**20
GIGABYTE = 2**30

MAX_THROWS = 100_000_000
MAX_SAMPLES = 100_000
MAX_STEPS = 100_000
MAX_KEPT_NUMBERS = 10_000_000  # steps times parameters: a run folder keeps the policy of every step
MAX_EPISODES = 10_000
MAX_WORKERS = 256
MAX_SEED = 2**63 - 1
MAX_LOG_ROWS = 2_000_000  # of a file of plain numbers, which may exceed MAX_TABLE_BYTES
MAX_KNOTS = 50
MAX_TIME_STEPS = 20_000
MIN_JOINTS = 2
MAX_JOINTS = 7
MAX_LINKS = 120  # PyBullet holds 128 links in a body

MAX_TASK_BYTES = MEGABYTE
MAX_URDF_BYTES = 8 * MEGABYTE
MAX_TABLE_BYTES = 128 * MEGABYTE
MAX_RECORD_BYTES = GIGABYTE
MAX_HISTORY_BYTES = 2 * GIGABYTE
