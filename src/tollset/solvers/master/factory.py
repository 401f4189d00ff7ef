"""From a user's choice of master and solver to the master that takes Newton's steps."""

from typing import Any

from tollset.errors import InputError
from tollset.network.supernetwork.supernetwork import Supernetwork
from tollset.solvers.backends.factory import adapter
from tollset.solvers.master.native import NativeMaster
from tollset.solvers.master.newton import Master
from tollset.solvers.master.quadratic import PyomoMaster


def master(name: str, solver: Any, supernetwork: Supernetwork) -> Master:
    # The curvature of entropy spans more orders of magnitude than a general solver resolves.
    logit = supernetwork.entropy is not None
    if name == "pyomo" and logit:
        raise InputError("logit choice of routes or modes needs the native master")
    if name == "native" or (name == "auto" and (solver is None or logit)):
        return NativeMaster
    backend = adapter(solver, for_master=True)
    return lambda routes, monitor, _: PyomoMaster(routes, monitor, backend)
