import matplotlib
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")

# The same examples in every run. There is no deadline, because the first call compiles.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")
