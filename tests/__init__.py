"""Settings that have to be made before JAX starts."""

import os
from importlib.metadata import version

# The matrices are small, so compiling is most of the time that JAX takes. Set XLA_FLAGS="" for the
# defaults. XLA aborts on a flag that it does not know, so the second is tied to one version.
QUICK = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
if "PYTEST_VERSION" in os.environ:
    os.environ.setdefault("XLA_FLAGS", QUICK)
    # Under pytest the stack is deep, and JAX would copy it into every operation.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
