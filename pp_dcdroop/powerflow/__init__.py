"""The sparse factorisation, the Newton kernels and the functions that run them."""

from pp_dcdroop.powerflow._account import power_columns
from pp_dcdroop.powerflow._batch import run_batch
from pp_dcdroop.powerflow._batch_result import BatchResult, batch_contents, result_keys, tally_unsupplied
from pp_dcdroop.powerflow._carry import Charge, as_steps, charge_after
from pp_dcdroop.powerflow._chunks import run_chunks, split, worker_count
from pp_dcdroop.powerflow._lanes import WIDTH
from pp_dcdroop.powerflow._profile_result import ProfileResult
from pp_dcdroop.powerflow._profiles import ProfileRun, run_profiles
from pp_dcdroop.powerflow._run import runpp_droop
from pp_dcdroop.powerflow._solver import PowerFlow, Solution

__all__: list[str] = []
