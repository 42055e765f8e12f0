"""Settings that have to be made before JAX starts."""

import os
import shutil
from importlib.metadata import version
from importlib.util import find_spec

# The matrices are small, so compiling is most of the time that JAX takes. Set XLA_FLAGS="" for the
# defaults. XLA aborts on a flag that it does not know, so the second is tied to one version.
QUICK = "--xla_backend_optimization_level=0"
if find_spec("jaxlib") and version("jaxlib").startswith("0.10."):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
if "PYTEST_VERSION" in os.environ:
    # A GPU is to run the code that its users get.
    os.environ.setdefault("XLA_FLAGS", "" if shutil.which("nvidia-smi") else QUICK)
    # Each process would otherwise claim three quarters of a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Under pytest the stack is deep, and JAX would copy it into every operation.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
