"""The paper: Zhao, Li and Qi, "A Robust EDM Optimization Approach for 3D Single-Source Localization
with Angle and Range Measurements". Read it in this order:

    problem      the distances δ, the range b and the beam
    bounds       Algorithm 1: the beam as bounds on the squared distances
    iteration    Algorithm 2: majorisation-minimisation on the distance matrix
    arrowhead        its eigenproblem, in O(m)
    procrustes   from the matrix to a position
    starts       Algorithm 3: several starts
    sphere           the objectives f₁ and f₂, which compare the starts' results
    candidates       the best of them, and its rivals
    arce         the estimator that the paper compares with

For `edmar1`, Algorithms 1 and 2 give the start of the refinement in `fit`. The other estimators are
the paper's to the end.
"""
