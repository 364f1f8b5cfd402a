"""Total-variation denoising: min ½‖u − noisy‖² + weight ‖D u‖₁, where D takes differences."""

import numpy as np
from scipy import sparse

import consensus
from consensus.functions import L1, SquaredL2

clean = np.repeat([0.0, 3.0, 1.0, 2.0], 50)
noisy = clean + 0.3 * np.random.default_rng(0).standard_normal(200)
D = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(199, 200))

result = consensus.solve_composite(SquaredL2(center=noisy), L1(2.0), D, tol=1e-6)
print(result.status, f"error {np.linalg.norm(noisy - clean):.2f} -> {np.linalg.norm(result.x - clean):.2f}")
