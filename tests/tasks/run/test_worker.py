import subprocess
import sys

import pytest

CODE = """
import sys
from flexclear.tasks.run.worker import load_models
load_models()
print({"scipy.stats", "scipy.optimize", "prefect", "pandas"} & set(sys.modules))
from pyomo.common.dependencies import scipy
print(scipy.stats.norm.cdf(0))
"""


@pytest.mark.slow
def test_the_models_load_no_more_than_they_need_and_the_rest_on_first_use():
    printed = subprocess.run([sys.executable, "-c", CODE], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["set()", "0.5"]
