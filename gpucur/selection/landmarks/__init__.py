"""The one way to choose the landmarks of a positive semidefinite matrix."""

from dataclasses import replace

from gpucur.backends import Array
from gpucur.kernel_matrices.landmarks import Landmarks, landmarks_at
from gpucur.matrices import Matrix
from gpucur.selection.landmarks.request import Request
from gpucur.selection.landmarks.rules import Task
from gpucur.selection.landmarks.supervised import Targets


def choose_landmarks(
    K: Matrix,
    diagonal: Array,
    request: Request,
    *,
    goal: Array | None = None,
    targets: Targets | None = None,
) -> Landmarks:
    """The choice sees a constant K, but the landmarks' points are K's own, with their derivatives.

    `Task` says what `goal` and `targets` mean.
    """
    if isinstance(request.source, Landmarks):
        return request.source
    fixed, targets = K.backend.constant((K, targets))
    task = Task(request.count, request.random, request.steering, goal, targets)
    indices, factor = request.source.choose(fixed, diagonal, task)
    return replace(landmarks_at(K, indices), factor=factor)
