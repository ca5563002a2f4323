"""Counts a rank's communication: PETSc logs its messages, and a communicator the rest."""

import pickle

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc


class Counter(MPI.Intracomm):
    __module__ = "mpi4py.MPI"  # by which petsc4py knows a communicator

    def __init__(self, comm):
        self.collectives = self.collective_bytes = 0
        PETSc.Log.begin()
        self._event = PETSc.Log.Event("counted")
        self._event.begin()

    def totals(self, estimator):
        self._event.end()
        petsc = self._event.getPerfInfo()
        self._event.begin()
        # PETSc's log gives the mean of what is sent and received.
        return {
            "sweeps": estimator._engine.coupler.sweeps,
            "messages": petsc["numMessages"],
            "message_bytes": petsc["messageLength"],
            "collectives": self.collectives + petsc["numReductions"],
            "collective_bytes": self.collective_bytes,
        }


def _counted(name):
    def method(self, *arguments, **options):
        result = getattr(MPI.Intracomm, name)(self, *arguments, **options)
        arrays = [a for a in arguments if isinstance(a, np.ndarray)]
        self.collectives += 1
        self.collective_bytes += (
            arrays[0].nbytes if name[0].isupper() else len(pickle.dumps(result))
        )
        return result

    return method


for _name in ("Allreduce", "allreduce", "allgather", "bcast", "gather", "scatter"):
    setattr(Counter, _name, _counted(_name))
