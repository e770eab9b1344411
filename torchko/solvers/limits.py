"""The sizes at which one solver gives way to another, and what an approximate one may spend."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverLimits:
    """Tuned on two cores. Sizes count distinct inputs.

    Attributes:
        dense_before_statespace: Up to this size Cholesky is about as fast as the filter.
        dense_before_lowrank: Up to this size Cholesky is too cheap to approximate.
        most_dense_fallback: Up to this size Cholesky takes about as long as `most_work`.
        first_rank: Enough for a smooth discrepancy in a few inputs.
        most_work: Of n · rank²: about a minute.
        most_stored: Bytes of features, which is rank 256 at a million inputs. More are recomputed.
        most_refined: The largest size for conjugate gradients, whose steps cost n² kernel values.
        lowrank_before_cells: Up to this size cells would have nearly as many nodes as inputs.
        cell_ranks: The ranks that are tried on cells.
        inputs_per_node: With fewer, interpolating saves too little.
        least_nodes: Where the inputs allow them: 8³ cells for three inputs.
        nodes_per_centre: Higher ranks have finer features, which need finer cells.
        most_cells: Two inputs need no more.
        all_probed: Up to this size a low rank's error is measured with every row of Φ.
        probes: Beyond it, the rows in each half of a sample. They cost about one more pass.
    """

    dense_before_statespace: int = 1000
    dense_before_lowrank: int = 4000
    most_dense_fallback: int = 20_000

    first_rank: int = 256
    most_work: float = 1.1e12
    most_stored: float = 2.1e9
    most_refined: int = 50_000

    lowrank_before_cells: int = 50_000
    cell_ranks: tuple[int, ...] = (512, 1024, 2048)
    inputs_per_node: float = 5
    least_nodes: int = 2**15
    nodes_per_centre: int = 24
    most_cells: int = 1024

    all_probed: int = 4000
    probes: int = 192
