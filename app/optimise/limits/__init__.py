"""The limits that `controller.keep_limits` keeps. Importing a module here registers its limits."""

from oche.optimise.limits import clearance as clearance
from oche.optimise.limits import collisions as collisions
from oche.optimise.limits import joints as joints
from oche.optimise.limits import set_points as set_points
