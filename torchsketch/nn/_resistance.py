"""Effective resistance as a layer."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from torchsketch._core import Array, ArrayLike, backend_of, floating_arrays
from torchsketch.graph import Subject, answer, chosen_sketch, context_of, resistance_query
from torchsketch.graph.structure import Graph, pairs_of, require_no_shorts, require_one_per_edge
from torchsketch.nn._settings import listed, positive


class EffectiveResistance(torch.nn.Module):
    """The resistances of fixed pairs of nodes, in a graph whose conductances are learnt.

    Work on the edges alone is done once.

    Parameters
    ----------
    graph : Graph or array_like of int, shape (m, 2)
        A graph, or edges of conductance 1.
    pairs : array_like of int, shape (k, 2), optional
        Numbers of nodes; by default the graph's edges.
    learn_weights : bool, default True
        Make the conductances a parameter. Turn it off if `forward` is given them.
    eps : float, optional
        The relative error that a sketch may have, as in `torchsketch.graph.effective_resistance`.
    probes : int, optional
        In place of `eps`, the size of the sketch.
    seed : int or None, default 0
        Seeds the sketch, which keeps its probes from call to call.
    device, dtype : torch.device, torch.dtype, optional
        Those of the parameters.

    Attributes
    ----------
    log_weights : torch.Tensor, shape (..., m)
        The logarithms of the conductances, which start from the graph's own.

    Raises
    ------
    ValueError
        If an edge is a short circuit, or a conductance that is to be learnt is 0.

    Examples
    --------
    >>> from torchsketch.nn import EffectiveResistance
    >>> EffectiveResistance([[0, 1], [1, 2]], [[0, 2]])().tolist()
    [2.0]
    """

    log_weights: torch.Tensor
    _shares: torch.Tensor | None

    def __init__(
        self,
        graph: Graph | ArrayLike,
        pairs: ArrayLike | None = None,
        *,
        learn_weights: bool = True,
        eps: float | None = None,
        probes: int | None = None,
        seed: int | None = 0,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        super().__init__()
        g = graph if isinstance(graph, Graph) else Graph.from_edges(graph)
        host = backend_of(g.weights).to_host(g.weights).astype(float)
        require_no_shorts(host[..., g._topology.proper], "this layer")
        host = np.where(np.isinf(host), 1, host)  # self-loops, which carry nothing
        if learn_weights and not host.all():
            raise ValueError(
                f"edge {np.argwhere(host == 0)[0, -1]} has the conductance 0, but learnt "
                "conductances stay positive; drop it, or start it at a small value"
            )
        if isinstance(g.weights, torch.Tensor):
            device, dtype = device or g.weights.device, dtype or g.weights.dtype
        self._graph, self._pairs = g.with_weights(host), pairs_of(g, pairs)
        self._sketch = chosen_sketch(self._graph, self._pairs, eps, probes, seed)
        logarithms = torch.empty(host.shape, device=device, dtype=dtype)
        if learn_weights:
            self.log_weights = torch.nn.Parameter(logarithms)
        else:
            self.register_buffer("log_weights", logarithms)
        # How many listed directions share each edge, as integers that no change of dtype rounds.
        sharers = (
            None
            if g._shares is None
            else torch.tensor(np.rint(1 / g._shares).astype(np.int64), device=device)
        )
        self.register_buffer("_shares", sharers, False)
        self.reset_parameters()
        self._bind()

    def reset_parameters(self) -> None:
        with torch.no_grad():
            logarithms = torch.from_numpy(self._graph.weights).log()
            self.log_weights.copy_(logarithms.to(self.log_weights.dtype))

    def _bind(self) -> None:
        """States the computation in whole numbers and tensors, which a traced program can hold."""
        self._query = resistance_query(self._graph, self._pairs, self._sketch)
        context = context_of(Subject(self._graph._topology, self._pairs), lasting=True)
        self._context = context._replace(arrays=tuple(map(torch.from_numpy, context.arrays or ())))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_query": None, "_context": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._bind()

    def get_extra_state(self) -> torch.Tensor:
        """The edges, so that weights cannot be loaded onto another graph's."""
        return torch.from_numpy(self._graph.edges)

    def set_extra_state(self, state: torch.Tensor) -> None:
        if not torch.equal(state.cpu(), self.get_extra_state()):
            raise ValueError(
                "this state_dict is that of a graph with other edges, or another order"
            )

    def extra_repr(self) -> str:
        probes = self._sketch and self._sketch.count
        return listed(graph=self._graph, pairs=len(self._pairs), probes=probes)

    @property
    def weights(self) -> torch.Tensor:
        """The present conductances."""
        return torch.where(self.log_weights.isneginf(), 0, positive(self.log_weights))

    def forward(self, weights: torch.Tensor | None = None) -> torch.Tensor:
        """Computes the resistances.

        Parameters
        ----------
        weights : torch.Tensor, shape (..., m), optional
            Conductances from elsewhere in a model, in place of the layer's own.

        Returns
        -------
        torch.Tensor, shape (..., k)
            One for each pair.
        """
        conductances: Array
        if weights is None:
            conductances, dtype = self.weights, self.log_weights.dtype
        else:
            _, (conductances,), dtype = floating_arrays(weights=weights)
        require_one_per_edge(conductances, self.log_weights.shape[-1])
        if self._shares is not None:
            conductances = conductances / self._shares
        resistances: Any = answer(self._query, self._context, conductances)
        return resistances.to(dtype)
